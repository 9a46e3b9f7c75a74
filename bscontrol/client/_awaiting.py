"""The client whose calls are awaited."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import Self

import httpx

from bscontrol import models
from bscontrol.client._routes import Awaiting, CellRoutes, ServiceRoutes
from bscontrol.client._wire import (
    AnswerT,
    Call,
    ClientError,
    Endpoint,
    EventReader,
    only_cell,
    raise_for_problem,
)


class AsyncCell(CellRoutes, Awaiting):
    """One cell of a service, from `AsyncClient.cell`."""


class AsyncClient(Endpoint[httpx.AsyncClient], ServiceRoutes, Awaiting):
    """`Client` for asyncio. The tasks of one event loop may share it."""

    _kind = httpx.AsyncClient

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._http.aclose()

    async def ready(self) -> bool:
        try:
            await self._readiness()
        except ClientError:
            return False
        return True

    async def cell(self, name: str | None = None) -> AsyncCell:
        return AsyncCell(self, only_cell(await self.cells()) if name is None else name)

    @asynccontextmanager
    async def events(
        self, cell: str | None = None, *, last_event_id: int | None = None
    ) -> AsyncIterator[AsyncIterator[models.Event]]:
        with self._reaching():
            response = await self._http.send(self._subscription(cell, last_event_id), stream=True)
        async with aclosing(response), aclosing(self._read_events(response)) as events:
            if not response.is_success:
                with self._reaching():
                    await response.aread()
                raise_for_problem(response)
            yield events

    async def _read_events(self, response: httpx.Response) -> AsyncGenerator[models.Event]:
        reader = EventReader(self.url)
        with self._reaching():
            async for chunk in response.aiter_bytes():
                for event in reader.feed(chunk):
                    yield event

    async def _perform(self, call: Call[AnswerT]) -> AnswerT:
        with self._reaching():
            return self._answer(call, await self._http.send(self._request(call)))
