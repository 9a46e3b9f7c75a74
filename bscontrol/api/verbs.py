"""HEAD wherever there is GET, and the verbs that a path takes."""

from fastapi import Request
from starlette.routing import Match
from starlette.types import ASGIApp, Receive, Scope, Send

_VERBS = ("GET", "POST", "PUT", "PATCH", "DELETE")


class HeadMiddleware:
    """The server drops the body. An answer that never ends must look at `scope["head"]`."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD":
            scope = {**scope, "method": "GET", "head": True}
        await self._app(scope, receive, send)


def allowed(request: Request) -> str:
    """For the Allow header. Starlette names only the first route's verb."""
    if request.scope.get("root_path"):  # within a mount of static files
        return "GET, HEAD"
    verbs = [
        verb
        for verb in _VERBS
        if any(
            route.matches({**request.scope, "method": verb})[0] is Match.FULL
            for route in request.app.routes
        )
    ]
    return ", ".join(verbs).replace("GET", "GET, HEAD")
