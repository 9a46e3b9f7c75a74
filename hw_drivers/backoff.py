"""How long to leave alone what keeps failing."""

from dataclasses import dataclass


@dataclass(slots=True)
class Backoff:
    shortest_s: float
    longest_s: float
    failures: int = 0  # in a row

    @property
    def pause_s(self) -> float:
        """It doubles with each failure after the first."""
        doublings = min(max(self.failures - 1, 0), 30)
        return min(self.shortest_s * (1 << doublings), self.longest_s)
