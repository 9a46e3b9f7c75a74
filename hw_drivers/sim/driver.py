"""A board and its users, simulated in this process."""

import asyncio
import secrets
import time
from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar, TypeVarTuple

import numpy as np

from hw_drivers.array import Codes, Complexes
from hw_drivers.driver import Board, BoardDownError, BoardRefusedError, Listener, Report, Slots
from hw_drivers.fence import REPLACED, Fence
from hw_drivers.sim.codebook import fan
from hw_drivers.sim.receiver import Measurement
from hw_drivers.sim.scene import Clock, Scene
from hw_drivers.sim.settings import SimSettings
from hw_drivers.slots import SlotRules

# This many phasors take about a millisecond, below which a thread costs more than it spares.
_INLINE_WORK = 50_000
_WORK_PER_READING = 4
_WORK_PER_REPORT = 300
_WORK_PER_MOMENT = 3000
_PRODUCTS_PER_PHASOR = 100
_REPORTS_PER_TURN = 64

ResultT = TypeVar("ResultT")
Given = TypeVarTuple("Given")


class SimDriver:
    def __init__(self, settings: SimSettings, clock: Clock = time.monotonic) -> None:
        self.settings = settings
        self.codes: Codes | None = None  # what the array holds: after a sweep, its last probe
        self.fence = Fence()
        self._epoch: int | None = None
        self._array = settings.array
        self._receiver = settings.receiver
        self._clock = clock
        self._rng = np.random.default_rng(settings.seed)
        self._listener: Listener | None = None
        self._heard: Measurement | None = None

    @cached_property
    def scene(self) -> Scene:
        return Scene(self.settings, self._clock)

    def claim(self, epoch: int) -> None:
        self._epoch = epoch

    async def open(self, listener: Listener) -> None:
        """Raises ValueError or OSError if a file in the settings cannot be used."""
        await asyncio.to_thread(lambda: self.scene.channels())
        self._listener = listener
        self.restart()

    def restart(self) -> None:
        """Boot as a real board does: under a new name, and holding no beam."""
        listener = self._opened()
        boot = secrets.token_hex(4)
        if self.settings.redraw_errors:
            self.scene.draw_errors(np.random.default_rng(int(boot, 16)))
        self.codes = None
        array, settings = self._array, self.settings
        blank = np.zeros((settings.slots, array.elements), np.int16)
        self._stored = blank if settings.writable else fan(array, settings.slots)
        self._board = Board(
            array.elements,
            array.bits,
            settings.max_beams,
            boot,
            reports_inline=True,
            beam_ms=settings.beam_ms,
            slots=settings.slots,
            writable=settings.writable,
            codebook=self._stored if settings.state_codebook else None,
        )
        self.slots = SlotRules(self._board)
        listener.linked(self._board)

    async def sweep(self, sweep_id: int, beams: Codes) -> None:
        await self._transmit(sweep_id, self._command(self._board.checked, beams, 2))

    async def apply(self, codes: Codes) -> None:
        self.codes = self._command(self._board.checked, codes, 1).copy()

    async def store(self, first: int, beams: Codes) -> None:
        self._stored[first : first + len(beams)] = self._command(self.slots.store, first, beams)

    async def sweep_slots(self, sweep_id: int, slots: Slots) -> None:
        self.slots.on_air = int(self._command(self.slots.sendable, slots)[-1])
        await self._transmit(sweep_id, self._stored[slots])

    async def select(self, slot: int) -> None:
        self._command(self.slots.sendable, [slot])
        self.slots.on_air, self.codes = slot, self._stored[slot].copy()

    async def close(self) -> None:
        self._listener = None

    async def _transmit(self, sweep_id: int, beams: Codes) -> None:
        listener = self._opened()
        per_user = _WORK_PER_REPORT + _WORK_PER_READING * len(beams)
        work = len(self.scene.users) * per_user
        if self.settings.beam_ms:
            signal = await self._step_through(beams)
            reports = await _computed(work, lambda: self._measure(sweep_id, signal))
        else:
            self.codes = beams[-1]
            work += beams.size + self.scene.size * (1 + len(beams) // _PRODUCTS_PER_PHASOR)
            reports = await _computed(work, lambda: self._measure(sweep_id, self._signals(beams)))
        for count, report in enumerate(reports, 1):
            listener.reported(report)
            if count % _REPORTS_PER_TURN == 0:
                await asyncio.sleep(0)

    def _signals(self, beams: Codes, start: float | None = None) -> Complexes:
        return self.scene.signals(self._array.weights(beams), start)

    async def _step_through(self, beams: Codes) -> Complexes:
        """Hold each beam for its time. Beams shorter than a timer's tick are read in runs."""
        beam_s = self.settings.beam_ms / 1000
        began, start = time.monotonic(), self.scene.now()
        runs, done = [], 0
        while done < len(beams):
            due = int(min(max((time.monotonic() - began) / beam_s + 1, done + 1), len(beams)))
            self.codes = beams[due - 1]
            read = partial(self._signals, beams[done:due], start + done * beam_s)
            runs.append(await _computed((due - done) * (self.scene.size + _WORK_PER_MOMENT), read))
            done = due
            await asyncio.sleep(began + done * beam_s - time.monotonic())
        return np.hstack(runs)

    def _measure(self, sweep_id: int, signal: Complexes) -> list[Report]:
        heard = self._heard = self._receiver.measure(signal, self._rng, self._heard)
        missing = np.isnan(heard.rssi_dbm)
        reports = []
        for row in np.flatnonzero(~missing.all(axis=1)).tolist():
            best = None if self._receiver.best_beams is None else np.flatnonzero(~missing[row])
            sent = row if best is None else (row, best)
            reports.append(
                Report(
                    sweep=sweep_id,
                    user=self.scene.users[row],
                    rssi_dbm=heard.rssi_dbm[sent],
                    beams=best,
                    iq=None if heard.iq is None else heard.iq[sent],
                    floored=None if self._receiver.floor_dbm is None else heard.floored[sent],
                    last=True,
                    samples=self._receiver.stated_samples,
                )
            )
        return reports

    def _opened(self) -> Listener:
        if self._listener is None:
            raise BoardDownError("the simulated board is not open")
        return self._listener

    def _command(self, check: Callable[[*Given], ResultT], *given: *Given) -> ResultT:
        listener = self._opened()
        if not self.fence.admits(self._epoch):
            listener.unlinked(REPLACED)
            raise BoardDownError(REPLACED)
        try:
            return check(*given)
        except BoardRefusedError as error:
            raise BoardRefusedError(f"the simulated board refused: {error}") from None


async def _computed(work: int, compute: Callable[[], ResultT]) -> ResultT:
    return compute() if work <= _INLINE_WORK else await asyncio.to_thread(compute)
