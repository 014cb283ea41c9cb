"""Requests for a file on a web server, with the user and password that its URL may hold."""

from base64 import b64encode
from http import HTTPStatus
from http.client import HTTPResponse, responses
from urllib.error import HTTPError
from urllib.parse import quote, unquote_to_bytes, urlsplit
from urllib.request import BaseHandler, Request, build_opener

_WHOLE_FILE = (HTTPStatus.OK, HTTPStatus.NON_AUTHORITATIVE_INFORMATION)
_LOGIN_ADVICE = ". Check the user, password or key in the URL"


class RefusedError(OSError):
    """The server answered with something other than the file."""

    def __init__(self, status: int) -> None:
        # The server's own words are left out, since they may repeat the URL.
        answer = f"{status} {responses.get(status, '')}".strip()
        advice = _LOGIN_ADVICE if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN) else ""
        super().__init__(f"the server answers {answer}, and not with the file{advice}")


class _Login(BaseHandler):
    """Sends a user and password to one server, and to no other that it redirects to."""

    def __init__(self, scheme: str, host: str, login: str) -> None:
        self._server = (scheme, host.lower())
        self._header = "Basic " + b64encode(unquote_to_bytes(login)).decode()

    def http_request(self, request: Request) -> Request:
        address = urlsplit(request.full_url)
        if (address.scheme, address.netloc.lower()) == self._server:
            request.add_unredirected_header("Authorization", self._header)
        return request

    https_request = http_request


def open_url(url: str, seconds_of_silence: float) -> HTTPResponse:
    """Return the reply that holds the file at an `http` or `https` URL.

    A malformed URL raises `ValueError`, and a reply without the file `RefusedError`.
    """
    try:
        address = urlsplit(quote(url, safe="%/:=&?~#+!$,;'@()*[]"))
        _ = address.port
    except ValueError:  # whose message quotes what it took for the port
        raise ValueError(
            "its host or port is malformed. In a password, write / as %2F, ? as %3F, # as %23, "
            "[ as %5B and ] as %5D"
        ) from None
    login, _, host = address.netloc.rpartition("@")
    handlers = []
    if login:
        handlers.append(_Login(address.scheme, host, login if ":" in login else f"{login}:"))
    request = Request(address._replace(netloc=host).geturl(), headers={"User-Agent": "twopass"})
    try:
        reply = build_opener(*handlers).open(request, timeout=seconds_of_silence)
    except HTTPError as error:
        error.close()
        raise RefusedError(error.code) from None
    if reply.status not in _WHOLE_FILE:
        reply.close()
        raise RefusedError(reply.status)
    return reply
