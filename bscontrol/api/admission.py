"""Bounds on what requests may take: their number, their size, and the time to send them."""

import asyncio
from contextlib import suppress

from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bscontrol.api.bodies import SMALL_BYTES, count_marks
from bscontrol.api.problems import problem
from hw_drivers.limits import MAX_ELEMENTS, MAX_GROUP_USERS, MAX_MESSAGE_BYTES

BODY_IS_IN = "bscontrol.body_is_in"  # in a scope: no need to time the wait for it
MAX_REQUESTS = 1024
_MAX_HELD_BYTES = 8 * MAX_MESSAGE_BYTES
_BODY_WAIT_S = 30
_TOO_LARGE = f"a request holds at most {MAX_MESSAGE_BYTES >> 20} MiB; send less at once"
# FastAPI decodes a body on the event loop. Only these routes, which do not, need many values.
_BULK_ROUTES = ("/v1/design", "/reports")
_TOO_MANY_VALUES = (
    f"the body has too many values; send at most {MAX_GROUP_USERS} users, or {MAX_ELEMENTS} codes"
)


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
        received, values, more = 0, 0, True
        deadline = asyncio.get_running_loop().time() + _BODY_WAIT_S

        async def receive_within_limits() -> Message:
            nonlocal received, values, more
            if not more:
                return await receive()
            message = await (receive() if scope.get(BODY_IS_IN) else _by(deadline, receive))
            chunk, more = message.get("body", b""), message.get("more_body", False)
            received += len(chunk)
            self._held_bytes += len(chunk)
            if received <= SMALL_BYTES:  # always admitted, so uploads cannot shut out a scheduler
                return message
            if received > MAX_MESSAGE_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            if self._held_bytes > _MAX_HELD_BYTES:
                raise HTTPException(503, "too many large requests are in progress; send fewer")
            if scope["method"] != "POST" or not scope["path"].endswith(_BULK_ROUTES):
                values += count_marks(chunk, b",[{")
                if values > SMALL_BYTES:
                    raise HTTPException(422, _TOO_MANY_VALUES)
            return message

        self._requests += 1
        try:
            await self._app(scope, receive_within_limits, send)
        except asyncio.CancelledError:  # by uvicorn at a stop, which would answer a plain 500
            stopping = problem(503, "the service is stopping; try again once it is back")
            with suppress(RuntimeError):  # the answer has begun
                await stopping(scope, receive, send)
        finally:
            self._requests -= 1
            self._held_bytes -= received


async def _by(deadline: float, receive: Receive) -> Message:
    try:
        async with asyncio.timeout_at(deadline):
            return await receive()
    except TimeoutError:
        raise HTTPException(408, f"send the body within {_BODY_WAIT_S} s") from None
