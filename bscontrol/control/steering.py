"""How beams reach a board: as codes, through slots that can be written, or from a fixed codebook.

A steering lasts for one link, and is given one command at a time.

No write touches a slot that may be on air. A command's slots count as on air from before it is sent
until a later one is confirmed. On a new link any slot may be, except the last: that one is the
spare, which is only ever on air for a moment, on the way out of such a state.
"""

from collections.abc import Awaitable, Callable, Iterable
from itertools import groupby, islice

import numpy as np
from pydantic import RootModel

from bscontrol.control.errors import InvalidRequestError
from bscontrol.control.slot_table import SlotTable
from bscontrol.models import Beam
from bscontrol.plans.plan import Sweep
from bscontrol.store.database import Key
from bscontrol.store.store import Store
from hw_drivers.array import Codes
from hw_drivers.driver import Board, BoardDownError, BoardRefusedError, Driver

Favourites = Callable[[], Iterable[Beam]]  # the beams to keep resident, the most wanted first

_RESIDENT_SHARE = 0.75  # of the slots. Sweeps have the rest


class Steering:
    """For a board that takes codes."""

    fixed: Codes | None = None  # the only beams that the board has, as a task states them

    def __init__(self, driver: Driver, board: Board) -> None:
        self.board = board
        self.linked = True
        self._driver = driver

    def room(self, beams: int) -> int:
        """The most beams of such a sweep to send in one command."""
        return self.board.max_beams

    def fits(self, beam: Beam) -> bool:
        return (len(beam.codes), beam.bits) == (self.board.elements, self.board.bits)

    def slot_of(self, beam: Beam) -> int | None:
        """Where a beam that fits is stored now."""
        return None

    def named(self, codes: list[int] | None, slot: int | None) -> tuple[Codes, int | None]:
        """The beam that a caller asks for."""
        if codes is None:
            raise InvalidRequestError(
                "slot: only a board with a fixed codebook takes one; give codes"
            )
        try:
            return self.board.array.check(codes), None
        except ValueError as error:
            raise InvalidRequestError(f"codes: {error}") from None

    def resting(self) -> tuple[Codes, int | None]:
        """Broadside."""
        return np.zeros(self.board.elements, np.int16), None

    async def sweep(self, sweep_id: int, sweep: Sweep, piece: slice) -> None:
        whole = piece.stop - piece.start == len(sweep.beams)
        await self._driver.sweep(sweep_id, sweep.beams if whole else sweep.beams[piece])

    async def apply(self, codes: Codes, slot: int | None) -> int | None:
        """Returns the slot that is on air."""
        await self._driver.apply(codes)
        return None

    def absent(self) -> list[bytes]:
        """The beams that should be resident, and are not."""
        return []

    async def preload(self, beam: bytes) -> None:
        """Store one of those, with nothing changing on air."""


class SpareOnAir:
    """The boot in which the spare slot may be on air. It outlasts links, and the service."""

    def __init__(self, cell: str, store: Store) -> None:
        self._key, self._store = Key(cell, "spare_on_air"), store
        stored = store.loaded(cell, "spare_on_air", RootModel[str]).get("")
        self.boot = stored.root if stored else None
        self.written = False  # for certain, in that boot
        self._refused = False

    def note(self, boot: str | None, *, written: bool = False) -> None:
        if boot != self.boot:
            self._store.save(self._key, None if boot is None else RootModel[str](boot))
        self.boot, self.written, self._refused = boot, written, False

    def note_refusal(self) -> None:
        """To select it. One may have taken effect, but a second shows that it was never written."""
        if self._refused and not self.written:
            self.note(None)
        else:
            self._refused = True


class WritableSlots(Steering):
    def __init__(
        self, driver: Driver, board: Board, favourites: Favourites, spare_on_air: SpareOnAir
    ) -> None:
        super().__init__(driver, board)
        self._favourites = favourites
        self._spare, self._spare_on_air = board.slots - 1, spare_on_air
        self._table = SlotTable(board.slots - 1)
        self._why_unwritten: str | None = None  # the spare

    def room(self, beams: int) -> int:
        # One slot has the last piece's last probe, and one is kept for the next serving beam.
        free = self._spare - max(len(self._resident()), 1) - 2
        if beams > free:  # short pieces pass through a few slots, and the others keep their probes
            free = min(free, max(free // 4, 8))
        return max(1, min(free, self.board.max_beams))

    def slot_of(self, beam: Beam) -> int | None:
        return self._table.slot_of.get(_key(beam))

    async def sweep(self, sweep_id: int, sweep: Sweep, piece: slice) -> None:
        slots = await self._place([beam.tobytes() for beam in sweep.beams[piece].astype(np.int16)])
        await self._on_air(slots, self._driver.sweep_slots(sweep_id, np.array(slots)))

    async def apply(self, codes: Codes, slot: int | None) -> int | None:
        slots = await self._place([codes.astype(np.int16).tobytes()])
        await self._on_air(slots, self._driver.select(slots[0]))
        return slots[0]

    def absent(self) -> list[bytes]:
        return [beam for beam in self._resident() if beam not in self._table.slot_of]

    async def preload(self, beam: bytes) -> None:
        if beam not in self._table.slot_of and (slots := self._table.free(1, self._resident(), ())):
            await self._write(slots, [beam])

    def _resident(self) -> dict[bytes, None]:
        fitting = filter(self.fits, self._favourites())
        return dict.fromkeys(map(_key, islice(fitting, int(_RESIDENT_SHARE * self._spare))))

    async def _place(self, beams: list[bytes]) -> list[int]:
        table, needed = self._table, dict.fromkeys(beams)
        if missing := [beam for beam in needed if beam not in table.slot_of]:
            resident = self._resident()
            while (slots := table.free(len(missing), needed, resident)) is None:
                await self._move_to_spare(beams[0])
            await self._write(slots, missing)
        table.note_use(needed)
        return [table.slot_of[beam] for beam in beams]

    async def _write(self, slots: list[int], beams: list[bytes]) -> None:
        """One command for each run of consecutive slots."""
        for _, run in groupby(range(len(slots)), lambda index: slots[index] - index):
            first, *rest = run
            written = beams[first : first + 1 + len(rest)]
            await self._store(slots[first], written)
            self._table.written(slots[first], written)

    async def _store(self, first: int, beams: list[bytes]) -> None:
        codes = np.frombuffer(b"".join(beams), np.int16).reshape(len(beams), -1)
        self._check_linked()
        await self._driver.store(first, codes)
        self._check_linked()

    async def _on_air(self, slots: list[int], command: Awaitable[None]) -> None:
        self._table.maybe_on_air.update(slots)
        await command
        self._check_linked()
        self._table.maybe_on_air = {slots[-1]}
        self._spare_on_air.note(None)

    async def _move_to_spare(self, beam: bytes) -> None:
        """If the spare may be on air already, selecting it is the one safe way to be sure."""
        doubt, boot = self._spare_on_air, self.board.boot
        if doubt.boot != boot:
            try:
                await self._store(self._spare, [beam])
            except BoardRefusedError as error:  # perhaps another program has left it on air
                doubt.note(boot)
                self._why_unwritten = str(error)
                raise
            doubt.note(boot, written=True)
        try:
            await self._driver.select(self._spare)
        except BoardRefusedError as error:
            doubt.note_refusal()
            if self._why_unwritten and not doubt.written:
                raise BoardRefusedError(f"{self._why_unwritten}, and then: {error}") from None
            raise
        self._check_linked()
        doubt.note(boot, written=True)
        self._table.maybe_on_air = set()

    def _check_linked(self) -> None:
        if not self.linked:
            raise BoardDownError("the board restarted in the middle of the call; try again")


class FixedSlots(Steering):
    """A beam is its slot. Its codes, if the board tells them, only show whether it is the same."""

    def __init__(self, driver: Driver, board: Board) -> None:
        super().__init__(driver, board)
        unknown = np.empty((board.slots, 0), np.int16)
        self.fixed: Codes = unknown if board.codebook is None else board.codebook

    def fits(self, beam: Beam) -> bool:
        if beam.slot is None or beam.slot >= self.board.slots or beam.bits != self.board.bits:
            return False
        return bool(self.fixed[beam.slot].tolist() == beam.codes)

    def slot_of(self, beam: Beam) -> int | None:
        return beam.slot

    def named(self, codes: list[int] | None, slot: int | None) -> tuple[Codes, int | None]:
        if slot is None and codes and len(codes) == self.fixed.shape[1]:
            slot = int((self.fixed == codes).all(axis=1).argmax())
        if (
            slot is None
            or slot >= len(self.fixed)
            or (codes and self.fixed[slot].tolist() != codes)
        ):
            raise InvalidRequestError(
                f"this board sends only its {self.board.slots} fixed beams, and that is not known "
                f'to be one of them; give just a "slot" from 0 to {self.board.slots - 1}'
            )
        return self.fixed[slot], slot

    def resting(self) -> tuple[Codes, int | None]:
        """The nearest to broadside, or the first if their codes are unknown."""
        array = self.board.array
        slot = int(np.abs(array.weights(self.fixed).sum(axis=1)).argmax())
        return self.fixed[slot], slot

    async def sweep(self, sweep_id: int, sweep: Sweep, piece: slice) -> None:
        if sweep.slots is None:
            raise InvalidRequestError(
                f"this needs beams of its own, but the board has {self.board.slots} fixed ones"
            )
        await self._driver.sweep_slots(sweep_id, sweep.slots[piece])

    async def apply(self, codes: Codes, slot: int | None) -> int | None:
        _, slot = self.named(codes.tolist(), slot)
        assert slot is not None
        await self._driver.select(slot)
        return slot


def _key(beam: Beam) -> bytes:
    return np.array(beam.codes, np.int16).tobytes()
