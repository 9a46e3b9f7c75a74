"""What every estimator is given, and what it returns."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bscontrol.estimation.samples import Samples
from bscontrol.probing.probes import Probes
from hw_drivers.array import Array, Complexes, Floats


class Paths(NamedTuple):
    """One user's channel before calibration: gains @ steering(across, up). Strongest first."""

    table: Floats  # (L, 4): the gain's two parts, across and up

    @property
    def gains(self) -> Complexes:
        return self.table[:, 0] + 1j * self.table[:, 1]

    @property
    def across(self) -> Floats:
        return self.table[:, 2]

    @property
    def up(self) -> Floats:
        return self.table[:, 3]

    def waves(self, array: Array, response: Complexes | None) -> Complexes:
        """Each path's share of the channel (L, N)."""
        waves = self.gains[:, None] * array.steering(self.across, self.up)
        return np.asarray(waves if response is None else waves * response.conj())


class Estimate(NamedTuple):
    """One user's channel, and how far to trust it. Powers are over the stated noise."""

    factor: Complexes  # (r, N), strongest row first: Σ|hᴴf|² over the rows is the SNR of f
    paths: Paths | None  # the plane waves that make it up, if it was fitted as some
    power: float  # Σ‖h‖²
    error: float = 0.0  # the expected ‖Δh‖²/‖h‖², up to 1
    noise: float = 1.0  # what it leaves unexplained on a probe, the receiver's own noise included
    pedestal: float = 0.0  # the steady power that it finds in every reading
    probes: int = 0  # how many it was fitted to


class Estimator(Protocol):
    def __call__(
        self, probes: Probes, samples: Samples, start: Sequence[Estimate | None] = ()
    ) -> list[Estimate]:
        """Each user's channel. `start` has earlier estimates, from the first of these probes."""


def check_sizes(probes: Probes, samples: Samples) -> None:
    if samples.amplitudes.shape[1] != len(probes) or not len(probes):
        raise ValueError(f"{len(probes)} probes need a reading each, and there must be some")
