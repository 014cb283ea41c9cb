"""Hiding credentials in the text of messages, in recipes and in the settings of a manifest."""

import json
import os
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

_HIDDEN = "***"
# Names under which the environment and fsspec's configuration keep a secret.
_SECRET_NAME = re.compile(r"secret|token|password|credential|(^|_)key(_id)?$", re.IGNORECASE)
# Names of a strategy's options that hold one. A bare `key` is too often something else.
_SECRET_OPTION = re.compile(
    r"(^|_)(secret|password|passwd|token|credentials?|(api|access|secret|account)_?key(_id)?)$",
    re.IGNORECASE,
)
_CLOUD_PREFIXES = ("AWS_", "AZURE_", "FSSPEC_", "GCS", "GOOGLE_", "HF_")
# A shorter value, such as a stand-in server's "test", would blot out ordinary words.
_SHORTEST_SECRET = 8
_SECRETS_IN_TEXT = re.compile(
    r"""
      (?<=://) [^\s/@:"']* : (?!\d+(?:[/\s"]|$)) [^\s@"]{0,2000} (?:@[^\s/@"]*)* (?=@)  # password
    | (?<=s3://) [^\s/@:"']* : [^\s@"]{0,2000} (?=@)  # where digits after the colon are no port
    | (?:(?<=http://)|(?<=https://)) [^\s/@:"']+ (?=@)  # a token in place of a user
    | \b(?:AKIA|ASIA)[A-Z0-9]{16}\b  # the identifier of an AWS key
    """,
    re.VERBOSE,
)
# The start of a URL's parameter that holds a secret, to judge by its name.
_SECRET_PARAMETER = r"""
    [?&;\#]
    (?: [\w.%\[\]-]{0,40}
        (?:sig|signature|token|secret|pass|password|passwd|pwd|credentials?|key|key_?id|auth)
      | pw | authorization | jwt | crumb | app_?id | user_?id | \w{0,20}session_?(?:id)?
    ) (?:\]|%5D)? =
"""
_SECRETS_IN_QUERY = re.compile(
    rf"""({_SECRET_PARAMETER}) [^\s&"'\\]+ (?<![:,.])  # the sentence keeps its punctuation""",
    re.IGNORECASE | re.VERBOSE,
)
# Where the URL's end is known, a secret may hold spaces and quotes.
_SECRETS_IN_URL = re.compile(rf"({_SECRET_PARAMETER})[^&]+", re.IGNORECASE | re.VERBOSE)
_LOGIN = re.compile(r"(?<=://)(?:[^/?#]*|[^/:]*:(?!\d+(?:[/?]|$)).*)(?=@)")
_WEB_URL = re.compile(r"""https?://[^\s"']+""", re.IGNORECASE)
# Vendors call their keys anything, so a long unbroken value counts as one under any name.
_LONG_VALUE = re.compile(r"(?<=[?&=#])[\w%+/.~-]{16,}+=*+(?![^&#.,:;)])")
_KEY_IN_PATH = re.compile(
    r"(?<=[^/]/)(?:(?=[a-z]*\d)(?=\d*[a-z])[a-z\d]{16,}|[\da-f-]{36})(?=[/?#]|$)", re.IGNORECASE
)
_TOML_TEXT = re.compile(
    r"""\#[^\n]*|"{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'""", re.DOTALL
)


def redacted(text: object) -> str:
    """Return the text with `***` for each credential in it.

    Credentials are passwords and signatures in URLs, and the secrets of cloud storage that the
    environment and fsspec's configuration hold.
    """
    result = str(text)
    for secret in sorted(_known_secrets(), key=len, reverse=True):
        result = result.replace(secret, _HIDDEN)
    result = _SECRETS_IN_TEXT.sub(_HIDDEN, result)
    result = _SECRETS_IN_QUERY.sub(rf"\1{_HIDDEN}", result)
    return _WEB_URL.sub(lambda url: _LONG_VALUE.sub(_HIDDEN, url[0]), result)


def redacted_url(url: str) -> str:
    """Return one whole URL without its credentials, or any part of its path that is like a key."""
    result = _LOGIN.sub(_HIDDEN, url)
    result = _SECRETS_IN_URL.sub(rf"\1{_HIDDEN}", result)
    result = _LONG_VALUE.sub(_HIDDEN, result)
    return redacted(_KEY_IN_PATH.sub(_HIDDEN, result))


def redacted_toml(text: str) -> str:
    """Return valid TOML without the credentials of the URLs in its strings and comments."""

    def cleaned(found: re.Match[str]) -> str:
        if found[0].startswith("#"):
            return _with_redacted_urls(found[0])
        value = tomllib.loads(f"value = {found[0]}")["value"]
        shown = redacted_url(value) if _WEB_URL.match(value) else _with_redacted_urls(value)
        return found[0] if shown == value else json.dumps(shown, ensure_ascii=False)

    return _TOML_TEXT.sub(cleaned, text)


def redacted_settings(value: Any, name: str = "") -> Any:
    """Return nested settings without credentials, whether inside a text or named as such.

    `name` is the key under which `value` was found.
    """
    if isinstance(value, Mapping):
        return {key: redacted_settings(item, str(key)) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [redacted_settings(item, name) for item in value]
    if not isinstance(value, str):
        return value
    if value and _SECRET_OPTION.search(name):
        return _HIDDEN
    return redacted(value)


def without_password_of(url: str, text: str) -> str:
    """Hide the URL's password in a text. A server may quote it without the URL around it."""
    password = re.search(r"://[^/:@]*:(.{4,})@", url)
    return text.replace(password[1], _HIDDEN) if password else text


def _with_redacted_urls(text: str) -> str:
    return redacted(_WEB_URL.sub(lambda url: redacted_url(url[0]), text))


def _known_secrets() -> set[str]:
    """Collect the secrets of cloud storage from the environment and fsspec's configuration."""
    environment = {
        name: os.environ[name] for name in os.environ if name.startswith(_CLOUD_PREFIXES)
    }
    # If fsspec was never imported, nothing has used its configuration.
    configuration = getattr(sys.modules.get("fsspec.config"), "conf", {})
    values = [*_secrets_in(environment), *_secrets_in(configuration)]
    # The path of a file of credentials is no secret, and a message may need to name it.
    return {
        value for value in values if len(value) >= _SHORTEST_SECRET and not os.path.exists(value)
    }


def _secrets_in(settings: Mapping[str, object]) -> Iterator[str]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _secrets_in(value)
        elif isinstance(value, str) and _SECRET_NAME.search(str(name)):
            yield value
