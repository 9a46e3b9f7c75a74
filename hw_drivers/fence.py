"""Both ends of the rule that a board obeys the controller that started last. No I/O.

An epoch is a controller's start, in microseconds. A board also says how long it has known its
highest epoch. A controller that has run for less than that started later, whatever its clock says.
"""

import time

from hw_drivers.limits import MAX_EPOCH

FENCED = "fenced"
REPLACED = (
    "fenced: a controller that started later has taken this board over, so this one sends it "
    "nothing more. Stop this one, or restart it to take the board back"
)


class Fence:
    """The board's end."""

    def __init__(self) -> None:
        self.highest: int | None = None
        self._since = 0.0

    @property
    def age_ms(self) -> float:
        return 1000 * (time.monotonic() - self._since)

    def admits(self, epoch: int | None) -> bool:
        """A command with no epoch is from a controller that does not fence, and always passes."""
        if epoch is not None and (self.highest is None or epoch > self.highest):
            self.highest, self._since = epoch, time.monotonic()
        return epoch in (None, self.highest)


class Claim:
    """The controller's end."""

    def __init__(self, epoch: int) -> None:
        self.epoch = epoch
        self._started = time.monotonic()
        self._settled = False

    def survives(self, highest: int | None, age_ms: float | None) -> bool:
        """Given what a board says of its fence. Only its first word can raise the epoch."""
        if not self._settled and highest is not None and highest >= self.epoch:
            later_by_ms = (age_ms or 0) - 1000 * (time.monotonic() - self._started)
            if later_by_ms > 0:
                self.epoch = min(highest + 1 + int(1000 * later_by_ms), MAX_EPOCH)
        self._settled = True
        return highest is None or highest <= self.epoch
