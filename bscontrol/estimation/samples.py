"""Readings as the estimators take them: amplitudes over the noise, and what each one means."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bscontrol.numerics.jit import kernel_part
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Complexes, Floats

Kinds = NDArray[np.int8]

MISSING = 0
READ = 1
FLOORED = 2  # the amplitude is an upper limit
CAPPED = 3  # a lower limit

# The share of its square that each kind of amplitude is taken to stand for.
POWER_SHARES = np.array([0.0, 1.0, 0.25, 1.0])


class Samples(NamedTuple):
    """What K users measured on P probes."""

    amplitudes: Floats  # (K, P): |y|/σ, with the stated noise as σ²; 0 where missing
    kinds: Kinds  # (K, P)
    noises: Floats  # (K, 3): each receiver's own `Noise`
    runs: Indices  # where each run of probes that were reported together starts, and then P
    phases: Complexes | None  # (K, P): y/|y| where there is IQ, else 0; coherent within a run

    def of(self, users: Sequence[int]) -> "Samples":
        rows = list(users)
        phases = None if self.phases is None else self.phases[rows]
        return Samples(
            self.amplitudes[rows], self.kinds[rows], self.noises[rows], self.runs, phases
        )

    def on(self, probes: Indices) -> "Samples":
        """Some probes' samples. Their IQ is kept only if they all share a run."""
        together = len(set(np.searchsorted(self.runs, probes, "right").tolist())) == 1
        return Samples(
            self.amplitudes.take(probes, axis=1),
            self.kinds.take(probes, axis=1),
            self.noises,
            np.array([0, len(probes)]),
            self.phases[:, probes] if together and self.phases is not None else None,
        )

    def join(self, later: "Samples") -> "Samples":
        """These samples, and the same users' of further probes."""
        phases = None
        if self.phases is not None or later.phases is not None:
            phases = np.concatenate([self._phases_or_zeros(), later._phases_or_zeros()], axis=1)
        return Samples(
            np.concatenate([self.amplitudes, later.amplitudes], axis=1),
            np.concatenate([self.kinds, later.kinds], axis=1),
            later.noises,
            np.concatenate([self.runs, self.runs[-1] + later.runs[1:]]),
            phases,
        )

    def _phases_or_zeros(self) -> Complexes:
        return np.zeros(self.kinds.shape, np.complex128) if self.phases is None else self.phases


@kernel_part
def interval(amplitude: float, kind: int) -> tuple[float, float]:
    """The amplitudes that a sample allows."""
    low = amplitude if kind == READ or kind == CAPPED else 0.0  # noqa: SIM109 - compiles smaller
    return low, amplitude if kind == READ or kind == FLOORED else np.inf  # noqa: SIM109
