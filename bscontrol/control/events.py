"""Events for any number of readers. Publishing never waits: a slow reader is cut off."""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from pydantic import BaseModel
from pydantic_core import to_json

from bscontrol.control.errors import QueueFullError
from bscontrol.models import EventType

MAX_READERS = 64
MAX_BACKLOG = 1024
MAX_BACKLOG_BYTES = 2 * 2**20


class Published(NamedTuple):
    type: EventType
    json: bytes  # a models.Event


class Reader:
    def __init__(self, cell: str | None) -> None:
        self.cell = cell
        self._backlog: deque[Published] = deque()
        self._backlog_bytes = 0
        self._news = asyncio.Event()
        self._ended = False

    async def take(self) -> list[Published]:
        """Wait for events. None at all means the end of the stream."""
        while not (self._backlog or self._ended):
            self._news.clear()
            await self._news.wait()
        events = list(self._backlog)
        self._backlog.clear()
        self._backlog_bytes = 0
        return events

    def offer(self, event: Published) -> None:
        # Ending the stream tells the reader of the gap, which skipping events would hide.
        if len(self._backlog) >= MAX_BACKLOG or self._backlog_bytes > MAX_BACKLOG_BYTES:
            self.end()
        if not self._ended:
            self._backlog.append(event)
            self._backlog_bytes += len(event.json)
            self._news.set()

    def end(self) -> None:
        self._ended = True
        self._news.set()


class Events:
    def __init__(self) -> None:
        self.readers: set[Reader] = set()

    @contextmanager
    def subscribe(self, cell: str | None = None) -> Iterator[Reader]:
        if len(self.readers) >= MAX_READERS:
            raise QueueFullError(f"at most {MAX_READERS} event streams may be open; close one")
        reader = Reader(cell)
        self.readers.add(reader)
        try:
            yield reader
        finally:
            self.readers.remove(reader)

    def publish(self, cell: str, kind: EventType, data: BaseModel | dict[str, object]) -> None:
        readers = [reader for reader in self.readers if reader.cell in (None, cell)]
        if readers:
            event = Published(kind, to_json({"type": kind, "cell": cell, "data": data}))
            for reader in readers:
                reader.offer(event)

    def close(self) -> None:
        for reader in self.readers:
            reader.end()
