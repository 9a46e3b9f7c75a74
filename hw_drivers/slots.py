"""The rules of a board's beam memory, for the drivers that stand for a board. No I/O."""

from numpy.typing import ArrayLike

from hw_drivers.array import Codes
from hw_drivers.driver import Board, BoardRefusedError, Slots


class SlotRules:
    """For one boot. Each method refuses what a board must refuse, and otherwise takes note."""

    def __init__(self, board: Board) -> None:
        self.on_air: int | None = None
        self._board = board
        self._written = set() if board.writable else set(range(board.slots))

    def store(self, first: int, given: ArrayLike) -> Codes:
        beams = self._board.checked_store(first, given)
        slots = range(first, first + len(beams))
        if self.on_air in slots:
            raise BoardRefusedError(f"slot {self.on_air} is on air, so it cannot be written")
        self._written.update(slots)
        return beams

    def sendable(self, given: ArrayLike) -> Slots:
        slots = self._board.checked_slots(given)
        if void := set(slots.tolist()) - self._written:
            raise BoardRefusedError(
                f"slot {min(void)} has not been written since the board started"
            )
        return slots
