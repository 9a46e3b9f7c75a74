"""Events for any number of readers. Publishing never waits: a slow reader is cut off.

The latest are kept, so that a reader who comes back gets those in between, or is told `missed`.
"""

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
MAX_KEPT = 4 * MAX_BACKLOG  # so that a reader who was cut off has time to come back
MAX_KEPT_BYTES = 4 * MAX_BACKLOG_BYTES


class Published(NamedTuple):
    id: int
    cell: str
    type: EventType
    json: bytes  # a models.Event


class Reader:
    def __init__(self, cell: str | None, earlier: list[Published]) -> None:
        self.cell = cell
        self._earlier = earlier
        self._backlog: deque[Published] = deque()
        self._backlog_bytes = 0
        self._news = asyncio.Event()
        self._ended = False

    async def take(self) -> list[Published]:
        """Wait for events. None at all means the end of the stream."""
        if self._earlier:
            events, self._earlier = self._earlier, []
            return events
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
    def __init__(self, start: int = 0) -> None:
        """Ids count on from `start`, which must lie above those of every earlier run."""
        self.readers: set[Reader] = set()
        self._start = self._last_id = start
        self._kept: deque[Published] = deque()
        self._kept_bytes = 0
        self._ever_read = False
        self._forgotten: dict[str | None, int] = {}  # the latest id, of each cell and of any

    @contextmanager
    def subscribe(self, cell: str | None = None, after: str | None = None) -> Iterator[Reader]:
        if len(self.readers) >= MAX_READERS:
            raise QueueFullError(f"at most {MAX_READERS} event streams may be open; close one")
        reader = Reader(cell, [] if after is None else self._since(cell, after))
        self.readers.add(reader)
        self._ever_read = True
        try:
            yield reader
        finally:
            self.readers.remove(reader)

    def publish(self, cell: str, kind: EventType, data: BaseModel | dict[str, object]) -> None:
        if not self._ever_read:  # then nobody has an id to come back with, and rounds are spared
            return
        self._last_id += 1
        event = self._event(cell, kind, data)
        self._kept.append(event)
        self._kept_bytes += len(event.json)
        while len(self._kept) > MAX_KEPT or self._kept_bytes > MAX_KEPT_BYTES:
            oldest = self._kept.popleft()
            self._kept_bytes -= len(oldest.json)
            self._forgotten[oldest.cell] = self._forgotten[None] = oldest.id
        for reader in self.readers:
            if reader.cell in (None, cell):
                reader.offer(event)

    def close(self) -> None:
        for reader in self.readers:
            reader.end()

    def _since(self, cell: str | None, after: str) -> list[Published]:
        seen = int(after) if after.isdecimal() and len(after) < 20 else -1
        if not self._forgotten.get(cell, self._start) <= seen <= self._last_id:
            return [self._event(cell or "", "missed", {})]
        return [event for event in self._kept if event.id > seen and cell in (None, event.cell)]

    def _event(self, cell: str, kind: EventType, data: object) -> Published:
        document = to_json({"type": kind, "cell": cell, "data": data})
        return Published(self._last_id, cell, kind, document)
