"""One HTTP connection, with the bounds that uvicorn's httptools protocol lacks.

That protocol takes headers of any size and pipelined requests in any number, waits for ever on a
peer who neither sends nor reads, and loses the body of a request that offers an upgrade.
"""

import asyncio
from http import HTTPStatus
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from bscontrol.api.problems import problem

MAX_CONNECTIONS = 2048
MAX_HEAD_BYTES = 64 * 1024
MAX_PIPELINED = 128
STALL_S = 30.0
_LINGER_S = 0.5  # closing on unread input resets the connection, which can destroy our answer


class _RefusedError(Exception):
    pass


class Connection(HttpToolsProtocol):
    _running: RequestResponseCycle | None = None  # `cycle` is the last one in the pipeline
    _unused = 0  # bytes received since the last that completed a head or were body
    _deaf = False
    _stall: tuple[object, int] | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        if len(self.connections) >= MAX_CONNECTIONS:
            self._make_room()
        super().connection_made(transport)
        self._used_at = self.loop.time()
        self._watch()

    def connection_lost(self, exc: Exception | None) -> None:
        self._watchdog.cancel()
        self._unset_keepalive_if_required()
        self.cycle = self._running or self.cycle
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._deaf:
            return
        self._unset_keepalive_if_required()
        self._unused += len(data)
        try:
            while data:
                data = self._parse(data)
        except httptools.HttpParserError:
            self._refuse(400, "the request is not valid HTTP/1.1; check the scheme and the port")
        if self._unused > MAX_HEAD_BYTES:
            self._refuse_head()

    def on_headers_complete(self) -> None:
        if self._unused > MAX_HEAD_BYTES and len(self._head()) > MAX_HEAD_BYTES:
            self._refuse_head()
        elif len(self.pipeline) >= MAX_PIPELINED:
            self._refuse(429, f"pipeline at most {MAX_PIPELINED} requests")
        if self._deaf:
            raise _RefusedError  # stops the parser
        self._unused = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unused = 0
        super().on_body(body)

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        self._running, self._used_at = cycle, self.loop.time()
        super()._start_asgi_task(cycle, app)

    def _should_upgrade(self) -> bool:
        """Has uvicorn pass over a request that offers an upgrade, which `_parse` then repeats."""
        return True

    def _parse(self, data: bytes) -> bytes:
        """Returns what must be parsed again. Java's client and `curl --http2` offer h2c."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            if self.scope["method"] == "CONNECT":
                raise httptools.HttpParserError from None
            self.parser = httptools.HttpRequestParser(self)
            return self._head() + data[int(offer.args[0]) :]
        return b""

    def _head(self) -> bytes:
        """Of the request being parsed, less any offer of an upgrade."""
        method, version = self.scope.get("method", ""), self.scope.get("http_version")
        lines = [b"%s %s HTTP/%s" % (method.encode(), self.url, str(version).encode())]
        lines += [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join([*lines, b"", b""])

    def _refuse_head(self) -> None:
        self._refuse(431, f"the URL and headers hold at most {MAX_HEAD_BYTES >> 10} KiB")

    def _refuse(self, status: int, detail: str) -> None:
        """Read no more. Whole requests that came before are still answered, in place of this."""
        if self._deaf:
            return
        self._deaf = True
        if not self._idle and (self.pipeline or not self.cycle.more_body):
            self.cycle.keep_alive = False
            return
        answer = problem(status, detail, {"Connection": "close"})
        lines = [b"HTTP/1.1 %d %s" % (status, HTTPStatus(status).phrase.encode())]
        lines += [b"%s: %s" % header for header in answer.raw_headers]
        self.transport.write(b"\r\n".join([*lines, b"", bytes(answer.body)]))
        self.loop.call_later(_LINGER_S, self.transport.close)

    @property
    def _idle(self) -> bool:
        return self.cycle is None or self.cycle.response_complete

    def _watch(self) -> None:
        """Cut off a peer who has kept us waiting, for a head or to read, since the last look."""
        unsent = self.transport.get_write_buffer_size()
        waiting = unsent or (self._idle and self.timeout_keep_alive_task is None)
        before, self._stall = self._stall, (self.cycle, unsent) if waiting else None
        if waiting and self._stall == before:
            self.transport.abort()  # `close` would wait for the peer to read
        else:
            self._watchdog = self.loop.call_later(STALL_S, self._watch)

    def _make_room(self) -> None:
        """The longest unused gives way, so that a client who leaks them shuts nobody out."""
        idle = [
            other for other in self.connections if isinstance(other, Connection) and other._idle
        ]
        if idle:
            oldest = min(idle, key=lambda other: other._used_at)
            self.connections.discard(oldest)
            oldest.transport.abort()
