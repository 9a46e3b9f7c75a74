"""What a user's receiver makes of the signal that reaches it.

A reading is the mean power of M noisy samples, spread over the band. At SNR s it has the mean
s + 1 and the variance (2s + 1)/M, in units of the noise: a noncentral chi-square with 2M degrees
of freedom, which depends on the signal only through s.
"""

from dataclasses import dataclass

import numpy as np

from hw_drivers.array import Complexes, Flags, Floats
from hw_drivers.limits import MAX_DBM, MIN_DBM
from hw_drivers.sim.channels import complex_normal

# With the noise taken out, a power can come out negative. A receiver then reports the least that
# it can resolve: this share of the deviation of the noise's mean.
_RESOLUTION = 0.1


@dataclass(frozen=True, slots=True)
class Measurement:
    """K users' readings of P beams. NaN is a reading that never arrives."""

    rssi_dbm: Floats
    floored: Flags
    iq: Complexes | None  # √mW
    pending: Complexes  # (K, lag): signals that a lagging receiver has yet to read


@dataclass(frozen=True, slots=True)
class Receiver:
    noise_dbm: float = -90.0
    step_db: float = 1.0  # RSSI is rounded to this; 0: not at all
    floor_dbm: float | None = None  # anything weaker reads as this
    loss: float = 0.0  # the chance of losing one reading
    iq: bool = False  # report samples, which are neither rounded, floored nor clipped
    best_beams: int | None = None  # report only this many of a sweep's strongest beams
    report_loss: float = 0.0  # the chance of losing a user's whole report of a sweep
    samples: int = 1  # a reading is the mean power of this many
    state_samples: bool = False  # whether a report says so
    noise_free: bool = False  # the noise's mean power is taken out, as in RSRP
    ceiling_dbm: float | None = None  # anything stronger reads as this, and nothing marks it
    lag_beams: int = 0  # a reading is of the beam this many earlier
    scatter_db: float = 0.0  # the standard deviation of a random gain on each reading

    def __post_init__(self) -> None:
        if self.iq and (self.samples > 1 or self.noise_free):
            raise ValueError("iq reports single samples, so it excludes samples and noise_free")
        floor, ceiling = self.floor_dbm, self.ceiling_dbm
        if floor is not None and ceiling is not None and ceiling <= floor:
            raise ValueError("ceiling_dbm must be above floor_dbm")

    @property
    def stated_samples(self) -> int | None:
        return self.samples if self.state_samples else None

    def measure(
        self, signal: Complexes, rng: np.random.Generator, previous: Measurement | None = None
    ) -> Measurement:
        """Read hᴴf, (K, P) or over a band (K, T, P), in units where the noise has power 1.

        A lagging receiver begins with the end of its `previous` sweep, or else with noise.
        """
        if signal.ndim == 3:
            if self.iq:
                raise ValueError("iq needs a narrow band")
            signal = np.linalg.norm(signal, axis=1).astype(np.complex128)
        signal, pending = self._delayed(signal, previous)
        power, samples = self._detect(signal, rng)
        power_dbm = 10 * np.log10(power) + self.noise_dbm
        if self.scatter_db:
            power_dbm += rng.normal(0, self.scatter_db, signal.shape)
        missing = self._missing(power_dbm, rng)
        power_dbm[missing] = np.nan
        floored = np.zeros(signal.shape, dtype=np.bool_)

        if self.iq:
            # A receiver's oscillator is not locked to the array's from one sweep to the next.
            turn = 2 * np.pi * rng.random((len(signal), 1))
            iq = 10 ** (power_dbm / 20) * np.exp(1j * (np.angle(samples) + turn))
            iq[missing] = complex(np.nan, np.nan)
            return Measurement(power_dbm, floored, iq, pending)

        if self.step_db:
            power_dbm = np.rint(power_dbm / self.step_db) * self.step_db
        if self.ceiling_dbm is not None:
            power_dbm = np.minimum(power_dbm, self.ceiling_dbm)
        if self.floor_dbm is not None:
            floored = power_dbm <= self.floor_dbm
            power_dbm[floored] = self.floor_dbm
        return Measurement(power_dbm.clip(MIN_DBM, MAX_DBM), floored, None, pending)

    def _delayed(
        self, signal: Complexes, previous: Measurement | None
    ) -> tuple[Complexes, Complexes]:
        users, beams = signal.shape
        if not self.lag_beams:
            return signal, signal[:, :0]
        held = np.zeros((users, self.lag_beams)) if previous is None else previous.pending
        queue = np.hstack([held, signal], dtype=np.complex128)
        return queue[:, :beams], queue[:, beams:]

    def _detect(self, signal: Complexes, rng: np.random.Generator) -> tuple[Floats, Complexes]:
        """The mean power, and the coherent sum of the samples over √M.

        The signal is all in that sum. The other M − 1 dimensions hold noise alone.
        """
        count = self.samples
        summed = signal * count**0.5 + complex_normal(rng, signal.shape)
        power = summed.real**2 + summed.imag**2
        if count > 1:
            power = (power + rng.standard_gamma(count - 1, signal.shape)) / count
        if self.noise_free:
            power = np.maximum(power - 1, _RESOLUTION / count**0.5)
        return power, summed

    def _missing(self, power_dbm: Floats, rng: np.random.Generator) -> Flags:
        missing = np.zeros(power_dbm.shape, dtype=np.bool_)
        if self.best_beams is not None:
            weaker = np.argsort(-power_dbm, axis=1)[:, self.best_beams :]
            np.put_along_axis(missing, weaker, True, axis=1)
        if self.loss:
            missing |= rng.random(missing.shape) < self.loss
        if self.report_loss:
            missing |= rng.random((len(missing), 1)) < self.report_loss
        return missing
