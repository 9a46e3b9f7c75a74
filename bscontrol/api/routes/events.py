"""Server-sent events."""

import asyncio
from typing import Annotated

from fastapi import Header, Request, Response
from starlette.types import Receive, Scope, Send

from bscontrol.api.parameters import site_of
from bscontrol.api.retries import hang_up
from bscontrol.api.routes import new_router
from bscontrol.control.events import Events, Reader
from bscontrol.models import Event

router = new_router("events")

_KEEP_ALIVE_S = 10
_FORM = b"event: %s\ndata: %s\nid: %d\n\n"


class EventStream(Response):
    """Subscribes before it answers, so a client that has the headers misses no later event."""

    media_type = "text/event-stream"

    def __init__(
        self, events: Events, cell: str | None, after: str | None, status_code: int = 200
    ) -> None:
        self._events, self._cell, self._after, self.status_code = events, cell, after, status_code
        self.init_headers({"Cache-Control": "no-store", "X-Accel-Buffering": "no"})
        self.background = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._events.subscribe(self._cell, self._after) as reader:
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            if scope.get("head"):
                reader.end()
            watcher = asyncio.create_task(hang_up(receive))
            watcher.add_done_callback(lambda _: reader.end())
            try:
                await _relay(reader, send)
            finally:
                watcher.cancel()


async def _relay(reader: Reader, send: Send) -> None:
    chunk = b": open\n\n"
    while True:
        await send({"type": "http.response.body", "body": chunk, "more_body": bool(chunk)})
        if not chunk:
            return
        try:
            async with asyncio.timeout(_KEEP_ALIVE_S):
                events = await reader.take()
            chunk = b"".join(_FORM % (e.type.encode(), e.json, e.id) for e in events)
        except TimeoutError:
            chunk = b": alive\n\n"


@router.get("/v1/events", response_class=EventStream, responses={200: {"model": Event}})
async def stream_events(
    request: Request,
    cell: str | None = None,
    after: Annotated[
        str | None,
        Header(alias="Last-Event-ID", description="Resume after this event, or be told `missed`."),
    ] = None,
) -> EventStream:
    """Server-sent events from every cell, or from one. A reader who falls behind is cut off."""
    site = site_of(request)
    if cell is not None:
        site.cell(cell)
    return EventStream(site.context.events, cell, after or None)
