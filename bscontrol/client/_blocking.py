"""The client whose calls return their answers."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Self

import httpx

from bscontrol import models
from bscontrol.client._routes import Blocking, CellRoutes, ServiceRoutes
from bscontrol.client._wire import (
    AnswerT,
    Call,
    ClientError,
    Endpoint,
    EventReader,
    only_cell,
    raise_for_problem,
)


class Cell(CellRoutes, Blocking):
    """One cell of a service, from `Client.cell`."""


class Client(Endpoint[httpx.Client], ServiceRoutes, Blocking):
    """One service. Threads may share a client."""

    _kind = httpx.Client

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def ready(self) -> bool:
        """Whether the service is up, with its kernels compiled and every board linked."""
        try:
            self._readiness()
        except ClientError:
            return False
        return True

    def cell(self, name: str | None = None) -> Cell:
        """The cell of that name, or the service's only cell."""
        return Cell(self, only_cell(self.cells()) if name is None else name)

    @contextmanager
    def events(
        self, cell: str | None = None, *, last_event_id: int | None = None
    ) -> Iterator[Iterator[models.Event]]:
        """Subscribe on entry. The iterator waits for each event, and ends if the service stops.

        Given an event's `id`, it begins with those that came since, or else with a `missed`.
        """
        with self._reaching():
            response = self._http.send(self._subscription(cell, last_event_id), stream=True)
        with closing(response):
            if not response.is_success:
                with self._reaching():
                    response.read()
                raise_for_problem(response)
            yield self._read_events(response)

    def _read_events(self, response: httpx.Response) -> Iterator[models.Event]:
        reader = EventReader(self.url)
        with self._reaching():
            for chunk in response.iter_bytes():
                yield from reader.feed(chunk)

    def _perform(self, call: Call[AnswerT]) -> AnswerT:
        with self._reaching():
            return self._answer(call, self._http.send(self._request(call)))
