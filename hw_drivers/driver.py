"""The one interface between a controller and an array.

A driver carries commands to a board, and tells its listener what comes back. It keeps no beam of
its own: whoever holds it applies the serving beam after a sweep, and after every `linked`.

A board is steered in one of two ways. One with no `slots` takes `sweep` and `apply`. One with
`slots` takes `sweep_slots` and `select`, and `store` unless its beams are fixed.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hw_drivers.array import Array, Codes, Complexes, Flags, Floats
from hw_drivers.record import record

Slots = NDArray[np.intp]


_array = cache(Array)  # checking its fields would cost as much as checking a beam


class DriverError(Exception):
    """A command was not confirmed. The message names the board and the cause."""


class BoardDownError(DriverError):
    """There is no link, so the command was not sent."""


class BoardTimeoutError(DriverError):
    """The board did not answer in time. The command may have taken effect."""


class BoardRefusedError(DriverError):
    """The board refused, broke the protocol, or latched other codes than it was sent."""


@dataclass(frozen=True, slots=True)
class Board:
    """What a board says of itself."""

    elements: int
    bits: int
    max_beams: int
    boot: str  # changes when the board restarts
    reports_inline: bool = False  # every report is delivered before `sweep` returns
    beam_ms: float | None = None  # how long one probe takes; None: the controller measures it
    slots: int = 0  # if any, it sends stored beams only
    writable: bool = True
    codebook: Codes | None = field(default=None, compare=False)  # of fixed slots, if known

    def __post_init__(self) -> None:
        if not self.slots and not self.writable:
            raise ValueError("a board that is not writable must say how many `slots` it has")
        if self.slots == 1 and self.writable:
            raise ValueError("a writable board needs 2 slots or more, since one is on air")
        if self.codebook is not None and self.codebook.shape != (self.slots, self.elements):
            raise ValueError(f"the codebook must hold one beam for each of the {self.slots} slots")

    @property
    def array(self) -> Array:
        """As far as the board knows it: with no spacing or rows of its own."""
        return _array(self.elements, self.bits)

    def checked(self, given: ArrayLike, dimensions: int) -> Codes:
        """One beam (1 dimension) or a sweep of them (2), or a refusal if it does not fit."""
        if self.slots:
            raise BoardRefusedError("this board sends stored beams only: name slots, not codes")
        return self._fitting(given, dimensions)

    def checked_store(self, first: int, given: ArrayLike) -> Codes:
        if not (self.slots and self.writable):
            raise BoardRefusedError("this board has no slots that can be written")
        beams = self._fitting(given, dimensions=2)
        self.checked_slots([first + len(beams) - 1])
        self.checked_slots([first])
        return beams

    def checked_slots(self, given: ArrayLike) -> Slots:
        slots = np.asarray(given)
        if not self.slots:
            raise BoardRefusedError("this board has no slots: send codes")
        if slots.ndim != 1 or not 1 <= len(slots) <= self.max_beams:
            raise BoardRefusedError(f"a sweep holds 1 to {self.max_beams} beams, not {slots.size}")
        if slots.dtype.kind not in "iu" or slots.min() < 0 or slots.max() >= self.slots:
            raise BoardRefusedError(f"slots are counted from 0 to {self.slots - 1}")
        return slots.astype(np.intp, copy=False)

    def _fitting(self, given: ArrayLike, dimensions: int) -> Codes:
        try:
            codes = self.array.check(given)
        except ValueError as error:
            raise BoardRefusedError(str(error)) from None
        if codes.ndim != dimensions:
            raise BoardRefusedError("a sweep takes a list of beams, and apply takes one beam")
        if dimensions == 2 and not 1 <= len(codes) <= self.max_beams:
            raise BoardRefusedError(f"a sweep holds 1 to {self.max_beams} beams, not {len(codes)}")
        return codes


@record
class Report:
    """One user's readings of some beams of one sweep. The arrays have one entry per reading."""

    sweep: int
    user: str
    rssi_dbm: Floats  # noise included; NaN where not measured. Given with `iq` too
    beams: NDArray[np.intp] | None = None  # None: 0, 1, 2, …
    iq: Complexes | None = None  # √mW; NaN where not measured
    floored: Flags | None = None  # the true power is this or less
    noise_dbm: float | None = None
    last: bool = False
    capped: Flags | None = None  # the true power is this or more
    samples: int | None = None  # how many each value averages
    usual_noise_dbm: float | None = None  # for this kind of reading, if nobody states the noise


class Listener(Protocol):
    """Called on the event loop. No call may block or raise."""

    def linked(self, board: Board) -> None:
        """The link came up, or the board restarted. The array holds no known beam."""

    def unlinked(self, reason: str) -> None:
        """The link went down, or the first attempt to reach the board failed."""

    def reported(self, report: Report) -> None: ...

    def dropped(self, cause: str, detail: str) -> None:
        """Input was unusable. `cause` is one of a few fixed words, `detail` says what to mend."""


class Driver(Protocol):
    """Commands are given one at a time. Each ends within a bounded time, and may be cancelled."""

    def claim(self, epoch: int) -> None:
        """Before `open`: fence the board. Once it obeys a higher epoch, the link stays down."""

    async def open(self, listener: Listener) -> None:
        """Start linking, and keep the link up from now on. Does not wait for a remote board."""

    async def sweep(self, sweep_id: int, beams: Codes) -> None:
        """Transmit at most `max_beams` beams (P, N) in turn. Reports go to the listener."""

    async def apply(self, codes: Codes) -> None:
        """Latch one beam (N,) and hold it."""

    async def store(self, first: int, beams: Codes) -> None:
        """Write at most `max_beams` beams (P, N) to consecutive slots, of which none is on air."""

    async def sweep_slots(self, sweep_id: int, slots: Slots) -> None:
        """As `sweep`. The last slot stays on air."""

    async def select(self, slot: int) -> None:
        """Put one slot on air and hold it."""

    async def close(self) -> None: ...
