"""Calls that use the array: safe to repeat under an Idempotency-Key, and some worth cancelling."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from hashlib import sha256
from typing import Any, NamedTuple, TypeVar

from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect
from starlette.types import Receive

from bscontrol.api.problems import REFUSALS, problem, refusal
from hw_drivers.bridge.recent import Recent

T = TypeVar("T")

HEADER = "Idempotency-Key"
MAX_KEY_LENGTH = 255
MAX_KEYS = 4096
KEPT_BYTES = 32 * 2**20
KEPT_S = 600

_PARAMETER = {
    "name": HEADER,
    "in": "header",
    "description": "Any unique text. A repeat of the call with it gets the first call's answer.",
    "schema": {"type": "string", "minLength": 1, "maxLength": MAX_KEY_LENGTH},
}


class _Call(NamedTuple):
    digest: bytes
    answer: asyncio.Future[Response | None]  # None: it ended without one
    expires: float


class Answers:
    """By key, in the order of their last use."""

    def __init__(self) -> None:
        self._running: dict[str, _Call] = {}  # no more than there are requests in progress
        self._ended: Recent[_Call] = Recent(KEPT_BYTES)

    async def once(
        self, key: str, digest: bytes, run: Callable[[], Awaitable[Response]]
    ) -> Response:
        while first := self._find(key):
            if first.digest != digest:
                return problem(422, f"this {HEADER} was used for another request; send a new one")
            if answer := await asyncio.shield(first.answer):
                headers = {**answer.headers, "Idempotent-Replayed": "true"}
                return Response(answer.body, answer.status_code, headers)

        call = self._running[key] = _Call(digest, asyncio.Future(), 0)
        answer = None
        try:
            answer = await run()
            # What failed for a passing cause changed no beam, and a retry should try again.
            if answer.status_code < 429:
                size = max(len(answer.body), KEPT_BYTES // MAX_KEYS)
                self._ended.keep(key, call._replace(expires=time.monotonic() + KEPT_S), size)
            return answer
        finally:
            del self._running[key]
            call.answer.set_result(answer)

    def _find(self, key: str) -> _Call | None:
        ended = self._ended.get(key)
        return ended if ended and time.monotonic() < ended.expires else self._running.get(key)


class RepeatableRoute(APIRoute):
    """A cell's route that takes an Idempotency-Key. A call without one pays nothing for that."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        options["openapi_extra"] = {"parameters": [_PARAMETER]}
        super().__init__(*arguments, **options)

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def answer(request: Request) -> Response:
            try:
                return await handle(request)
            except REFUSALS as error:
                return await refusal(request, error)

        async def answer_once(request: Request) -> Response:
            if (key := request.headers.get(HEADER)) is None:
                return await handle(request)
            if not 1 <= len(key) <= MAX_KEY_LENGTH:
                return problem(422, f"an {HEADER} has 1 to {MAX_KEY_LENGTH} characters")
            cell = request.app.state.site.cell(request.path_params["cell"])
            digest = _digest(request.scope["path"], await request.body())
            answers: Answers = request.app.state.answers
            return await answers.once(f"{cell.name}/{key}", digest, lambda: answer(request))

        return answer_once


async def while_wanted(request: Request, work: Coroutine[Any, Any, T]) -> T:
    """Cancel the work if its caller hangs up. One who sent a key may be back for the answer."""
    if HEADER in request.headers:
        return await work
    working, gone = asyncio.create_task(work), asyncio.create_task(hang_up(request.receive))
    try:
        await asyncio.wait([working, gone], return_when=asyncio.FIRST_COMPLETED)
    finally:
        working.cancel()
        gone.cancel()
        await asyncio.wait([working, gone])
    if working.cancelled():
        raise ClientDisconnect
    return working.result()


async def hang_up(receive: Receive) -> None:
    """Returns once the caller has gone."""
    while (await receive())["type"] != "http.disconnect":
        pass


def _digest(path: str, body: bytes) -> bytes:
    """The same JSON is the same request, however it is spaced and ordered."""
    with suppress(ValueError, RecursionError):
        body = json.dumps(json.loads(body or b"{}"), sort_keys=True).encode()
    return sha256(ascii(path).encode() + body).digest()
