"""One HTTP connection, with the bounds that no setting of uvicorn gives.

Its httptools protocol takes headers of any size and pipelined requests in any number, waits for
ever on a peer who neither sends nor reads, and loses the body of a request that offers an upgrade.
Its h11 protocol waits likewise, and takes 0.1 ms longer. So a `Connection` stands in front, and
hands over one sound request at a time. It meets uvicorn only as an asyncio.Protocol, and in ASGI.
"""

import asyncio
from http import HTTPStatus
from typing import Any, ClassVar, cast

from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from bscontrol.api.admission import BODY_IS_IN
from bscontrol.api.framing import Framed, Framer
from bscontrol.api.problems import problem

MAX_CONNECTIONS = 2048
STALL_S = 30.0
_LINGER_S = 0.5  # closing on unread input resets the connection, which can destroy our answer


def in_turns(app: ASGIApp) -> ASGIApp:
    """The application that goes with `Connection`, which it tells when a request is over."""

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        connection: Connection = scope["state"].pop("connection")
        scope[BODY_IS_IN] = connection.request.whole
        await app(scope, receive, send)  # if this raises, uvicorn closes the connection
        connection.answered()

    return serve


class Connection(asyncio.Protocol):
    _open: ClassVar[set["Connection"]] = set()

    def __init__(self, app_state: dict[str, Any], **given: Any) -> None:
        self._state = app_state | {"connection": self}  # each request's scope has a copy
        self._uvicorn: asyncio.Protocol = HttpToolsProtocol(app_state=self._state, **given)
        self._loop = asyncio.get_running_loop()
        self._framer = Framer()
        self.request = Framed([], whole=True)  # the last that was handed over
        self._used_at = self._loop.time()
        self._busy = self._paused = self._refused = False
        self._kept_alive = False  # and silent since, so uvicorn's own timer runs
        self._stall: tuple[float, int] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if len(self._open) >= MAX_CONNECTIONS:
            self._make_room()
        self._open.add(self)
        self._transport = cast(asyncio.Transport, transport)
        self._uvicorn.connection_made(transport)
        self._watch()

    def connection_lost(self, exc: Exception | None) -> None:
        self._open.discard(self)
        self._watchdog.cancel()
        self._uvicorn.connection_lost(exc)
        self._state.clear()  # or buffers would wait for the garbage collector
        self._framer.waiting.clear()

    def pause_writing(self) -> None:
        self._uvicorn.pause_writing()

    def resume_writing(self) -> None:
        self._uvicorn.resume_writing()

    def data_received(self, data: bytes) -> None:
        if not self._framer.refusal:
            self._kept_alive = False
            self._framer.feed(data)
            self._advance()

    def answered(self) -> None:
        self._busy, self._kept_alive = False, True
        if self._framer.waiting or self._framer.refusal:
            self._advance()

    def _advance(self) -> None:
        if self._transport.is_closing():
            return
        waiting, refusal = self._framer.waiting, self._framer.refusal
        self._hand_over()
        if waiting and not self._busy:
            self.request, self._busy, self._used_at = waiting.popleft(), True, self._loop.time()
        # Before uvicorn has the request, since it pauses too, while a body is ahead of its reader.
        if waiting and not refusal:
            self._paused = True
            self._transport.pause_reading()
        elif self._paused:
            self._paused = False
            self._transport.resume_reading()
        self._hand_over()
        if refusal and not self._refused and not (self._busy and self.request.whole):
            self._refuse(*refusal)

    def _hand_over(self) -> None:
        if pieces := self.request.pieces:
            self.request.pieces = []
            self._uvicorn.data_received(b"".join(pieces))

    def _refuse(self, status: int, detail: str) -> None:
        """Once the whole requests that came before have had their answers."""
        self._refused = True
        answer = problem(status, detail, {"Connection": "close"})
        lines = [b"HTTP/1.1 %d %s" % (status, HTTPStatus(status).phrase.encode())]
        lines += [b"%s: %s" % header for header in answer.raw_headers]
        self._transport.write(b"\r\n".join([*lines, b"", bytes(answer.body)]))
        self._loop.call_later(_LINGER_S, self._transport.close)

    def _watch(self) -> None:
        """Cut off a peer who has kept us waiting, for a head or to read, since the last look."""
        unsent = self._transport.get_write_buffer_size()
        waiting = unsent or not (self._busy or self._kept_alive)
        before, self._stall = self._stall, (self._used_at, unsent) if waiting else None
        if waiting and self._stall == before:
            self._transport.abort()  # `close` would wait for the peer to read
        else:
            self._watchdog = self._loop.call_later(STALL_S, self._watch)

    def _make_room(self) -> None:
        """The longest unused gives way, so that a client who leaks them shuts nobody out."""
        if idle := [other for other in self._open if not other._busy]:
            oldest = min(idle, key=lambda other: other._used_at)
            self._open.discard(oldest)
            oldest._transport.abort()
