"""Which beam is in which of a board's slots, and which one to overwrite next. No I/O.

A sweep that is longer than the memory would evict each beam just before its next use, if the least
recently used went first. So a beam that has come round before is expected again after the same
gap, and the one that goes is the one that is not expected, or is expected last.
"""

from collections import OrderedDict
from collections.abc import Collection, Sequence

from hw_drivers.limits import MAX_PROBES

_OVERDUE = 4  # gaps, after which a beam is no longer expected


class SlotTable:
    """Beams are their codes as bytes. Time is counted in beams sent."""

    def __init__(self, slots: int) -> None:
        self.slot_of: dict[bytes, int] = {}
        self.maybe_on_air = set(range(slots))  # never handed out
        self._held: list[bytes | None] = [None] * slots
        self._uses: OrderedDict[int, tuple[int, int]] = OrderedDict()  # last time and gap, by hash
        self._now = 0

    def note_use(self, beams: Collection[bytes]) -> None:
        for name in dict.fromkeys(map(hash, beams)):
            self._now += 1
            last, _ = self._uses.pop(name, (self._now, 0))
            self._uses[name] = self._now, self._now - last
            if len(self._uses) > MAX_PROBES:
                self._uses.popitem(last=False)

    def free(
        self, count: int, needed: Collection[bytes], resident: Collection[bytes]
    ) -> list[int] | None:
        """Empty that many slots, if they can be had. Those of `resident` beams go last."""
        usable = [
            slot
            for slot, beam in enumerate(self._held)
            if slot not in self.maybe_on_air and beam not in needed
        ]
        if len(usable) < count:
            return None
        usable.sort(key=lambda slot: self._worth(self._held[slot], resident))
        for slot in usable[:count]:
            self.slot_of.pop(self._held[slot] or b"", None)
            self._held[slot] = None
        return sorted(usable[:count])

    def written(self, first: int, beams: Sequence[bytes]) -> None:
        for slot, beam in enumerate(beams, first):
            self._held[slot], self.slot_of[beam] = beam, slot

    def _worth(self, beam: bytes | None, resident: Collection[bytes]) -> tuple[int, int]:
        if beam is None:
            return 0, 0
        last, gap = self._uses.get(hash(beam), (0, 0))
        if beam in resident:
            return 3, last
        return (2, -last - gap) if self._now - last < _OVERDUE * gap else (1, last)
