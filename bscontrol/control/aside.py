"""Sweeps for background work, which must neither delay a scheduler nor be starved by it.

The array is held for one short piece of a sweep at a time, and never while reports are awaited or
a plan computes. So a switch of beams waits for one piece, and costs the work nothing.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Container
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bscontrol.control.aired import Aired
from bscontrol.control.collection import Collection
from bscontrol.control.inbox import Inbox
from bscontrol.control.radio import PreemptedError, Radio
from bscontrol.model.readings import Readings
from bscontrol.plans.plan import Sweep
from hw_drivers.driver import BoardDownError
from hw_drivers.limits import MAX_PROBES

T = TypeVar("T")

_PIECE_MS, _SHORTEST_PIECE = 5.0, 4
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.001, 0.008
_PATIENCE_S = 1.0  # with callers on the array; then the readings so far are too old
_LOOK_GRACE_S = 0.01


class Aside:
    """One piece of work, on one link. It raises PreemptedError if it is no longer `wanted`."""

    def __init__(
        self,
        radio: Radio,
        inbox: Inbox,
        wanted: Callable[[], bool],
        users: Container[str],
        beam_ms: float,
    ) -> None:
        self._radio, self._inbox, self._wanted, self._users = radio, inbox, wanted, users
        self._steering = radio.steering
        self._piece = max(int(_PIECE_MS / beam_ms), _SHORTEST_PIECE) if beam_ms else MAX_PROBES
        self._report_s: float | None = None  # how long reports have taken to come
        self.busy_s = 0.0  # for how long it has held the array

    async def in_turn(self, work: Callable[[], Awaitable[T]]) -> T:
        """`work` is begun again each time that it gives way to a caller."""
        pause, give_up = _FIRST_RETRY_S, time.monotonic() + _PATIENCE_S
        while self._wanted() and (started := time.monotonic()) < give_up:
            if self._radio.steering is not self._steering:
                raise BoardDownError("the board restarted in the middle of the work")
            try:
                async with self._radio.turn(background=True):
                    return await work()
            except PreemptedError:
                pass
            finally:
                self.busy_s += time.monotonic() - started
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_RETRY_S)
        raise PreemptedError

    async def sweep(self, sweep: Sweep) -> Readings:
        beams, size = sweep.beams, self._piece
        pieces: list[Aired] = []
        sent = 0

        async def send() -> None:
            nonlocal sent
            if sent == len(beams):  # the turn gave way just after the last beam
                return
            piece = sweep
            if sent or size < len(beams):
                slots = None if sweep.slots is None else sweep.slots[sent : sent + size]
                piece = Sweep(beams[sent : sent + size], sweep.users, sweep.purpose, slots=slots)
            collection = Collection(piece)
            aired = self._inbox.expect(collection, self._users)
            try:
                await self._radio.send(collection)
            finally:  # what went out before a switch is still reported
                if count := aired.sent:
                    pieces.append(aired)
                    sent += count
                if count < len(piece.beams):
                    collection.cut_short()

        try:
            while sent < len(beams):
                await self.in_turn(send)
            if not self._steering.board.reports_inline:
                await self._wait(pieces, sweep.purpose)
            return _joined(
                [self._inbox.conclude(aired.awaited) for aired in pieces if aired.awaited]
            )
        finally:
            for aired in pieces:
                aired.awaited = None

    async def _wait(self, pieces: list[Aired], purpose: str) -> None:
        """A look includes silent users, who must not hold up the others for a whole timeout."""
        started, limit_s = time.monotonic(), None
        if purpose == "look" and self._report_s is not None:
            limit_s = 2 * self._report_s + _LOOK_GRACE_S
        await self._inbox.wait_aside(pieces, limit_s)
        self._report_s = max(self._report_s or 0.0, time.monotonic() - started)


def _joined(pieces: list[Readings]) -> Readings:
    """As one sweep's. IQ is kept only if the pieces make even runs."""
    first = pieces[0]
    if len(pieces) == 1:
        return first
    sizes = [piece.rssi_dbm.shape[1] for piece in pieces]
    even = set(sizes[:-1]) == {max(sizes)} and not any(piece.coherent_beams for piece in pieces)
    iq = [piece.iq for piece in pieces if piece.iq is not None]
    capped = [piece.floored & False if piece.capped is None else piece.capped for piece in pieces]
    return replace(
        first,
        rssi_dbm=np.hstack([piece.rssi_dbm for piece in pieces]),
        floored=np.hstack([piece.floored for piece in pieces]),
        iq=np.hstack(iq) if even and len(iq) == len(pieces) else None,
        coherent_beams=first.coherent_beams or max(sizes),
        capped=np.hstack(capped) if np.any([each.any() for each in capped]) else None,
    )
