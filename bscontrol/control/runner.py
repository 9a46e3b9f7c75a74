"""Drives a plan on a live array."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Generic, TypeVar, TypeVarTuple

from bscontrol.control.radio import Radio
from bscontrol.model.readings import Readings
from bscontrol.plans.plan import Plan, Sweep, Task
from bscontrol.plans.recording import Recording
from hw_drivers.record import record

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
Sweeper = Callable[[Sweep], Awaitable[Readings]]

# Users × probes × elements. A step this small takes about a millisecond at most, and handing it to
# a thread and back would cost a good part of that again.
_INLINE_WORK = 4 * 128 * 64
_INLINE_DESIGN = 16 * 64  # users × elements, likewise


@record
class Finished(Generic[T]):
    result: T
    recording: Recording
    sweep_seconds: float
    compute_seconds: float


class Runner:
    def __init__(self, cell: str, radio: Radio) -> None:
        self._radio = radio
        self._thread = ThreadPoolExecutor(1, f"cell-{cell}")
        self._warm: set[Hashable] = set()

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    def expect_slow_start(self) -> None:
        """The first run of a plan on an array builds its tables, so it never runs on the loop."""
        self._warm.clear()

    async def compute(self, size: int, work: Callable[[*Arguments], T], *given: *Arguments) -> T:
        """Work on channels of `size` entries in all: on the cell's thread, unless they are few."""
        if size <= _INLINE_DESIGN:
            return work(*given)
        return await self.on_thread(work, *given)

    async def on_thread(self, work: Callable[[*Arguments], T], *given: *Arguments) -> T:
        return await asyncio.wrap_future(self._thread.submit(work, *given))

    async def run(
        self, plan: Plan[T], task: Task, kind: str | None = None, sweep: Sweeper | None = None
    ) -> Finished[T]:
        """`kind` names a plan whose quick steps may run on the loop, once it has run before."""
        started = time.perf_counter()
        recording = Recording(task)
        key = (kind, task.array, task.max_probes)
        warm, elements = key in self._warm, task.array.elements
        readings, probes, sweep_seconds = None, 0, 0.0
        inline = warm and _is_small(task.users, probes, elements)
        while True:
            if inline:
                step = _advance(plan, readings)
            else:
                step = await self.on_thread(_advance, plan, readings)
            if isinstance(step, StopIteration):
                break
            probes += len(step.beams)
            inline = warm and step.quick and _is_small(step.users, probes, elements)
            if step.meanwhile:
                if inline and step.users:
                    asyncio.get_running_loop().call_soon(step.meanwhile)  # while the board sweeps
                step = replace(step, meanwhile=None)  # a sweep is kept, and would keep its plan
            sweep_started = time.perf_counter()
            readings = await (sweep or self._radio.sweep)(step)
            sweep_seconds += time.perf_counter() - sweep_started
            if task.deadline_ms is not None:
                elapsed_ms = round(1000 * (time.perf_counter() - started), 3)
                readings = replace(readings, elapsed_ms=elapsed_ms)
            recording.steps.append((step, readings))
            inline = inline and _is_small(readings.users, probes, elements)
        if kind is not None and len(recording.steps) > 1:
            self._warm.add(key)
        compute_seconds = time.perf_counter() - started - sweep_seconds
        return Finished(step.value, recording, sweep_seconds, compute_seconds)


def _is_small(users: tuple[str, ...] | None, probes: int, elements: int) -> bool:
    return len(users or "1") * max(probes, 64) * elements <= _INLINE_WORK


def _advance(plan: Plan[T], readings: Readings | None) -> Sweep | StopIteration:
    """The end is returned, not raised, because a future cannot carry StopIteration."""
    try:
        return next(plan) if readings is None else plan.send(readings)
    except StopIteration as end:
        return end
