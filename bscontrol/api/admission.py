"""Bounds on what requests may take: their number, their size, and the time to send them."""

import asyncio

from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bscontrol.api.problems import problem
from hw_drivers.limits import MAX_MESSAGE_BYTES

MAX_REQUESTS = 1024
_MAX_HELD_BYTES = 8 * MAX_MESSAGE_BYTES
_SMALL_BYTES = 64 * 1024  # always admitted, so that uploads cannot shut out a scheduler
_BODY_WAIT_S = 30
_TOO_LARGE = f"a request holds at most {MAX_MESSAGE_BYTES >> 20} MiB; send less at once"


class AdmissionMiddleware:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._requests = 0
        self._held_bytes = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] in ("/healthz", "/readyz"):
            await self._app(scope, receive, send)
        elif int(dict(scope["headers"]).get(b"content-length", 0)) > MAX_MESSAGE_BYTES:
            await problem(413, _TOO_LARGE)(scope, receive, send)
        elif self._requests >= MAX_REQUESTS:
            detail = f"{MAX_REQUESTS} requests are in progress, which is the limit; send fewer"
            await problem(503, detail)(scope, receive, send)
        else:
            await self._admit(scope, receive, send)

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        received, more = 0, True
        deadline = asyncio.get_running_loop().time() + _BODY_WAIT_S

        async def receive_within_limits() -> Message:
            nonlocal received, more
            if not more:
                return await receive()
            try:
                async with asyncio.timeout_at(deadline):
                    message = await receive()
            except TimeoutError:
                raise HTTPException(408, f"send the body within {_BODY_WAIT_S} s") from None
            size, more = len(message.get("body", b"")), message.get("more_body", False)
            received += size
            self._held_bytes += size
            if received > MAX_MESSAGE_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            if received > _SMALL_BYTES and self._held_bytes > _MAX_HELD_BYTES:
                raise HTTPException(503, "too many large requests are in progress; send fewer")
            return message

        self._requests += 1
        try:
            await self._app(scope, receive_within_limits, send)
        finally:
            self._requests -= 1
            self._held_bytes -= received
