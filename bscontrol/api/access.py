"""Who may call: bearer tokens, and a defence against web pages of other origins."""

from dataclasses import dataclass
from hmac import compare_digest

from fastapi import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from bscontrol.api.problems import problem
from hw_drivers.bridge.endpoints import is_loopback

_READING = ("GET", "HEAD")


@dataclass(frozen=True)
class Access:
    token: str | None = None
    read_token: str | None = None
    loopback: bool = True  # the service listens on this host only
    allowed_hosts: tuple[str, ...] = ()


class AccessMiddleware:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> Response | None:
        headers: dict[bytes, bytes] = dict(scope["headers"])
        host = headers.get(b"host", b"localhost").decode("latin-1").lower()
        if not self._answers_to(host):
            return problem(
                403, "this service does not answer to that Host; add it to allowed_hosts"
            )
        if scope["method"] not in _READING and _is_foreign(headers, host):
            return problem(403, "a web page of another origin may not change this service")
        if self._access.token and scope["path"].startswith(("/v1", "/metrics")):
            return self._check_token(headers.get(b"authorization", b""), scope["method"])
        return None

    def _answers_to(self, host: str) -> bool:
        """A page can point its own name at loopback (DNS rebinding), but cannot forge the Host."""
        access = self._access
        if not access.allowed_hosts and (access.token or not access.loopback):
            return True
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        return name in ("127.0.0.1", *access.allowed_hosts) or is_loopback(name)

    def _check_token(self, authorization: bytes, method: str) -> Response | None:
        scheme, _, given = authorization.partition(b" ")

        def presents(token: str | None) -> bool:
            if not token or scheme.lower() != b"bearer":
                return False
            return compare_digest(given.strip(), token.encode())

        if presents(self._access.token):
            return None
        if not presents(self._access.read_token):
            detail = "send a valid token in the header Authorization: Bearer TOKEN"
            return problem(401, detail, {"WWW-Authenticate": "Bearer"})
        if method not in _READING:
            return problem(403, "this token is read-only; use the full token")
        return None


def _is_foreign(headers: dict[bytes, bytes], host: str) -> bool:
    """Browsers set these headers and a page cannot. Other clients send neither."""
    if headers.get(b"sec-fetch-site", b"none") not in (b"none", b"same-origin"):
        return True
    origin = headers.get(b"origin")
    return origin is not None and origin.decode("latin-1").lower().partition("://")[2] != host
