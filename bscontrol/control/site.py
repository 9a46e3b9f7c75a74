"""All the cells of one process."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from bscontrol.control.cell import Cell
from bscontrol.control.context import Context
from bscontrol.control.errors import NotFoundError
from bscontrol.control.settings import CellSettings
from bscontrol.store.database import Retention
from bscontrol.store.store import Store
from hw_drivers.background import faults
from hw_drivers.driver import Driver


@dataclass(frozen=True)
class CellSpec:
    kind: str
    driver: Driver
    settings: CellSettings


@dataclass(frozen=True)
class Site:
    cells: dict[str, Cell]
    context: Context

    def cell(self, name: str) -> Cell:
        if name not in self.cells:
            known = ", ".join(list(self.cells)[:10]) + ", …" * (len(self.cells) > 10)
            raise NotFoundError(f"there is no cell {name!r}; use one of {known}")
        return self.cells[name]

    def wind_down(self) -> None:
        """Bring every call in progress to a quick answer."""
        self.context.events.close()
        for cell in self.cells.values():
            cell.radio.refuse_work()

    @property
    def problems(self) -> list[str]:
        """Why the service is not ready."""
        kernels = [self.context.kernels.problem] if self.context.kernels.problem else []
        cells = [(name, cell.radio.problem) for name, cell in self.cells.items()]
        return kernels + [f"cell {name}: {problem}" for name, problem in cells if problem]


@asynccontextmanager
async def open_site(
    specs: Mapping[str, CellSpec], folder: Path, retention: Retention | None = None
) -> AsyncIterator[Site]:
    async with AsyncExitStack() as stack:
        store = Store(folder, retention or Retention())
        stack.push_async_callback(store.close)
        await store.open()
        site = Site({}, Context(store))
        stack.push_async_callback(_close_cells, site)
        _watch(site.context)
        for name, spec in specs.items():
            cell = Cell(name, spec.kind, spec.driver, spec.settings, site.context)
            site.cells[name] = cell
            try:
                await cell.open()
            except (OSError, ValueError) as error:
                raise ValueError(f"cell {name}: {error}") from None
        site.context.kernels.start()
        yield site


async def _close_cells(site: Site) -> None:
    await asyncio.gather(*(cell.close() for cell in site.cells.values()))


def _watch(context: Context) -> None:
    store, gauge = context.store, context.metrics.gauge
    gauge("storage_ok", "1 while the file takes writes.").set_function(lambda: not store.problem)
    gauge("rounds_unrecorded", "Rounds that storage could not take.").set_function(
        lambda: store.rounds_dropped
    )
    gauge("background_faults", "Faults that background work survived.").set_function(
        lambda: faults.count
    )
    gauge("event_readers", "Open event streams.").set_function(lambda: len(context.events.readers))
    gauge("tasks", "Tasks on the event loop.").set_function(lambda: len(asyncio.all_tasks()))
