"""Cuts what a peer sends into HTTP requests, within bounds. No I/O.

Each is written out afresh, so that whoever parses it next cannot take its end for another place.
"""

from collections import deque
from dataclasses import dataclass

import httptools

MAX_HEAD_BYTES = 64 * 1024
MAX_PIPELINED = 128

Refusal = tuple[int, str]

_NOT_HTTP = 400, "the request is not valid HTTP/1.1; check the scheme and the port"
_LONG_HEAD = 431, f"the URL and headers hold at most {MAX_HEAD_BYTES >> 10} KiB"
_TOO_DEEP = 429, f"pipeline at most {MAX_PIPELINED} requests"


@dataclass(slots=True)
class Framed:
    pieces: list[bytes]  # that have come, and have not been taken yet
    whole: bool = False
    chunked: bool = False


class Framer:
    """The `on_` methods are for httptools. Feed it nothing more once there is a `refusal`."""

    def __init__(self) -> None:
        self.waiting: deque[Framed] = deque()
        self.refusal: Refusal | None = None
        self._parser = httptools.HttpRequestParser(self)
        self._unused = 0  # bytes received since the last that completed a head or were body
        self._unfinished: Framed | None = None
        self._url, self._headers = b"", list[bytes]()

    def feed(self, data: bytes) -> None:
        self._unused += len(data)
        try:
            while data:
                data = self._parse(data)
        except httptools.HttpParserError:
            self.refusal = self.refusal or _NOT_HTTP
        if self._unused > MAX_HEAD_BYTES:
            self.refusal = self.refusal or _LONG_HEAD
        if self.refusal and self.waiting and not self.waiting[-1].whole:
            self.waiting.pop()

    def on_message_begin(self) -> None:
        self._url, self._headers = b"", []

    def on_url(self, url: bytes) -> None:
        self._url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        if name.lower() != b"upgrade":
            self._headers.append(b"%s:%s\r\n" % (name, value))

    def on_headers_complete(self) -> None:
        head = self._head()
        if len(head) > MAX_HEAD_BYTES:
            self.refusal = _LONG_HEAD
        elif len(self.waiting) > MAX_PIPELINED:
            self.refusal = _TOO_DEEP
        elif not httptools.parse_url(self._url).path.isascii():
            self.refusal = _NOT_HTTP
        if self.refusal:
            raise ValueError  # stops the parser
        self._unused = 0
        if not self._parser.should_upgrade():
            self._unfinished = Framed([head])
            self.waiting.append(self._unfinished)

    def on_chunk_header(self) -> None:
        if request := self._unfinished:
            request.chunked = True

    def on_body(self, body: bytes) -> None:
        self._unused = 0
        if request := self._unfinished:
            request.pieces.append(b"%x\r\n%s\r\n" % (len(body), body) if request.chunked else body)

    def on_message_complete(self) -> None:
        if request := self._unfinished:
            self._unfinished, request.whole = None, True
            if request.chunked:
                request.pieces.append(b"0\r\n\r\n")

    def _parse(self, data: bytes) -> bytes:
        """Returns what must be parsed again. Java's client and `curl --http2` offer h2c."""
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            if self._parser.get_method() == b"CONNECT":
                raise httptools.HttpParserError from None
            again = self._head() + data[int(offer.args[0]) :]
            self._parser = httptools.HttpRequestParser(self)
            return again
        return b""

    def _head(self) -> bytes:
        """Less any offer of an upgrade."""
        method, version = self._parser.get_method(), self._parser.get_http_version().encode()
        return b"%s %s HTTP/%s\r\n%s\r\n" % (method, self._url, version, b"".join(self._headers))
