"""What users report of a sweep."""

import numpy as np

from hw_drivers.array import Complexes, Flags, Floats
from hw_drivers.record import record


@record
class Readings:
    """What K users measured on the P beams of a sweep. A silent user has a row of NaN."""

    users: tuple[str, ...]  # as in the sweep; if it named none, whoever reported, sorted
    rssi_dbm: Floats  # (K, P); NaN where not measured
    floored: Flags  # (K, P); the true power is the reading or less
    noise_dbm: Floats  # (K,)
    iq: Complexes | None = None  # (K, P) in √mW; NaN where there is none
    coherent_beams: int | None = None  # IQ shares a phase only in each run of this many beams
    capped: Flags | None = None  # (K, P); the true power is the reading or more
    samples: Floats | None = None  # (K,): how many each reading averages; NaN if not stated
    elapsed_ms: float | None = None  # since the plan began; needed only for a deadline

    def of(self, users: tuple[str, ...]) -> "Readings":
        """The rows of these users. One who is absent has missed every beam."""
        if users == self.users:
            return self
        row_of = {user: row for row, user in enumerate(self.users)}
        rows = [row_of.get(user, -1) for user in users]
        blank = ((0, 1), (0, 0))
        return Readings(
            users,
            np.pad(self.rssi_dbm, blank, constant_values=np.nan)[rows],
            np.pad(self.floored, blank)[rows],
            np.append(self.noise_dbm, 0.0)[rows],
            None if self.iq is None else np.pad(self.iq, blank)[rows],
            self.coherent_beams,
            None if self.capped is None else np.pad(self.capped, blank)[rows],
            None if self.samples is None else np.append(self.samples, np.nan)[rows],
            self.elapsed_ms,
        )
