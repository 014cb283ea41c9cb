"""The backend for Amazon S3 and the stores that speak its protocol.

s3fs supplies the connection and the user's configuration. The requests are made here, since s3fs
takes a missing bucket for a missing file, and drops the refusals inside a reply to a delete.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import fsspec
from fsspec.asyn import sync

from twopass.storage.backend import Backend, EntryKind, TaggedFile

# botocore tries a request three times, and a broken connection gets one more round of these.
_ATTEMPTS = 3
_ROUNDS = 2

# The codes of S3's error replies.
_NO_KEY = ("NoSuchKey", "404")
_LOST_RACE = ("ConditionalRequestConflict", *_NO_KEY)
_CONDITION_REFUSED = ("PreconditionFailed", "NotImplemented", "501", "UnknownParameter")

_EXPIRED = "the credentials have expired. Renew them, here and on any workers"
_NOT_ACCEPTED = "the credentials were not accepted"
_DENIED = "access was refused. Check the credentials and the bucket's policy"
_CAUSES = {
    "NoSuchBucket": "the bucket does not exist",
    "AccessDenied": _DENIED,
    "AllAccessDisabled": _DENIED,
    "403": _DENIED,
    "ExpiredToken": _EXPIRED,
    "TokenRefreshRequired": _EXPIRED,
    "InvalidAccessKeyId": _NOT_ACCEPTED,
    "InvalidToken": _NOT_ACCEPTED,
    "SignatureDoesNotMatch": _NOT_ACCEPTED,
}


class _ErrorReply(OSError):
    """An error reply. A known code gets our own words, since S3's may quote a credential."""

    def __init__(self, reply: dict[str, Any], about: str = "") -> None:
        self.code = str(reply.get("Code", ""))
        explanation = _CAUSES.get(self.code, str(reply.get("Message")))
        cause, _, advice = explanation.partition(". ")
        super().__init__(f"{cause.rstrip('.')}{about} ({self.code}). {advice}".strip())


class S3Backend(Backend):
    """Objects in a bucket. A folder is the common start of some keys, up to a slash."""

    deletes_at_once = 1000
    has_conditional_writes = True

    def kind(self, url: str) -> EntryKind | None:
        # The listing comes first: unlike the reply to HEAD, its errors name their cause.
        has_keys = any(page.get("Contents") for page in _pages(url, MaxKeys=1))
        is_whole_bucket = not _address(url)["Key"]
        if has_keys or is_whole_bucket:
            return "folder"
        reply = _request("head_object", _NO_KEY, **_address(url))
        return None if reply is None else "file"

    def names(self, url: str) -> list[str]:
        keys = []
        for page in _pages(url, Delimiter="/"):
            keys += [entry["Key"] for entry in page.get("Contents", ())]
            keys += [entry["Prefix"] for entry in page.get("CommonPrefixes", ())]
        start = len(_prefix(url))
        return list({key[start:].rstrip("/") for key in keys} - {""})

    def files(self, url: str) -> dict[str, int]:
        start = len(_prefix(url))
        sizes = {}
        for page in _pages(url):
            for entry in page.get("Contents", ()):
                if not entry["Key"].endswith("/"):  # such an empty object stands for a folder
                    sizes[entry["Key"][start:]] = entry["Size"]
        return sizes

    def read(self, url: str) -> bytes | None:
        found = self.read_tagged(url)
        return None if found is None else found.content

    def read_tagged(self, url: str) -> TaggedFile | None:
        reply = _request("get_object", _NO_KEY, **_address(url))
        return None if reply is None else TaggedFile(reply["Body"], tag=reply.get("ETag", ""))

    def write(self, url: str, content: bytes) -> None:
        _request("put_object", Body=content, **_address(url))

    def write_if(self, url: str, content: bytes, tag: str | None) -> None:
        condition = {"IfNoneMatch": "*"} if tag is None else {"IfMatch": tag}
        try:
            _request("put_object", _LOST_RACE, Body=content, **_address(url), **condition)
        except _ErrorReply as error:
            if error.code not in _CONDITION_REFUSED:
                raise
            # If the condition holds after all, this server cannot judge it.
            found = self.read_tagged(url)
            present_tag = None if found is None else found.tag
            if present_tag == tag:
                self.write(url, content)

    def transfer(self, url: str, target: str) -> None:
        _request("copy_object", CopySource=_address(url), **_address(target))

    def delete(self, url: str, names: Sequence[str]) -> None:
        keys = {"Objects": [{"Key": _prefix(url) + name} for name in names], "Quiet": True}
        reply = _request("delete_objects", Bucket=_address(url)["Bucket"], Delete=keys)
        for error in reply.get("Errors", ()):
            if error.get("Code") not in _NO_KEY:
                raise _ErrorReply(error, f" for {error['Key'].removeprefix(_prefix(url))}")


def _address(url: str) -> dict[str, str]:
    """Return the URL's bucket and key, as the arguments of a request."""
    path = url.partition("://")[2]
    if path.startswith("arn:"):  # the name of an access point holds colons and slashes
        bucket = _filesystem().split_path(path)[0]
    else:
        bucket = path.partition("/")[0]
        if ":" in bucket or "@" in bucket:
            raise ValueError(
                "an S3 URL holds no credentials and no port. Set AWS_ACCESS_KEY_ID, "
                "AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL instead"
            )
    return {"Bucket": bucket, "Key": path[len(bucket) + 1 :]}


def _prefix(url: str) -> str:
    """Return the text with which every key in this folder starts."""
    key = _address(url)["Key"]
    return f"{key}/" if key else ""


def _pages(url: str, **options: Any) -> Iterator[dict[str, Any]]:
    """Yield the pages of a folder's listing, asking for each only when it is needed.

    Any page may be empty, even if later ones are not.
    """
    options |= {"Bucket": _address(url)["Bucket"], "Prefix": _prefix(url)}
    while True:
        page = _request("list_objects_v2", **options)
        yield page
        if not page.get("IsTruncated"):
            return
        token = page.get("NextContinuationToken")
        if not token or token == options.get("ContinuationToken"):
            raise OSError("the server cut a listing short, and gave no way to its next page")
        options["ContinuationToken"] = token


def _request(operation: str, expected: Sequence[str] = (), **arguments: Any) -> Any:
    """Make one request and return its reply, or None for an error whose code is `expected`.

    `operation` and `arguments` are named as in S3's own interface, which is how s3fs takes them.
    """
    filesystem = _filesystem()
    from botocore import exceptions  # after `_filesystem`, which says what to install

    try:
        return _send(filesystem, operation, arguments)
    except (exceptions.ConnectionError, exceptions.HTTPClientError, TimeoutError) as error:
        raise ConnectionError(
            f"the endpoint {_endpoint_of(filesystem)} is unreachable ({type(error).__name__})"
        ) from None
    except exceptions.ParamValidationError as error:
        if "Unknown parameter" in str(error):  # a botocore from before conditional writes
            raise _ErrorReply({"Code": "UnknownParameter", "Message": str(error)}) from None
        raise ValueError(str(error).splitlines()[-1].partition(": ")[0]) from None
    except Exception as error:
        # s3fs raises an OSError of its own, whose cause holds S3's reply.
        reply = getattr(error.__cause__, "response", None) or {}
        if reply.get("Error", {}).get("Code") in expected:
            return None
        _connect.cache_clear()  # so that credentials which the user renews are read again
        if "Error" in reply:
            raise _ErrorReply(reply["Error"]) from None
        raise


def _send(filesystem: Any, operation: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Send a request, and return its reply with the whole content in place of a stream."""
    for rounds_left in reversed(range(_ROUNDS)):
        reply = filesystem.call_s3(operation, **filesystem.req_kw, **arguments)
        if reply.get("Body") is None:
            break
        try:
            reply["Body"] = sync(filesystem.loop, _read_and_close, reply["Body"])
            break
        except Exception:  # the connection broke in the middle of the content
            if not rounds_left:
                raise
    return dict(reply)


async def _read_and_close(stream: Any) -> bytes:
    try:
        return await stream.read()
    finally:
        stream.close()


def _endpoint_of(filesystem: Any) -> str:
    """Return the words that follow "the endpoint" in a message: its URL, if that is known."""
    with suppress(Exception):  # it may be the making of the client that failed
        return str(filesystem.s3.meta.endpoint_url)
    return "of S3"


def _filesystem() -> Any:
    """Return this process's connection, which is made anew when its settings change."""
    environment = tuple((name, os.environ[name]) for name in os.environ if name.startswith("AWS_"))
    return _connect(os.getpid(), environment, repr(fsspec.config.conf.get("s3")))


@lru_cache(maxsize=1)
def _connect(*cache_key: object) -> Any:
    """Make an s3fs file system. The arguments serve only to tell when the cached one is stale."""
    options = dict(fsspec.config.conf.get("s3", {}).get("config_kwargs") or {})
    if "AWS_MAX_ATTEMPTS" not in os.environ:
        options.setdefault("retries", {"mode": "standard", "total_max_attempts": _ATTEMPTS})
    try:
        filesystem = fsspec.filesystem("s3", config_kwargs=options, skip_instance_cache=True)
    except ImportError:
        raise ImportError("S3 needs the extra `s3`: pip install 'twopass[s3]'") from None
    filesystem.retries = _ROUNDS
    return filesystem
