"""What a user's receiver makes of the signal that reaches it."""

from dataclasses import dataclass

import numpy as np

from hw_drivers.array import Complexes, Flags, Floats
from hw_drivers.limits import MAX_DBM, MIN_DBM
from hw_drivers.sim.channels import complex_normal


@dataclass(frozen=True, slots=True)
class Measurement:
    """K users' readings of P beams. NaN is a reading that never arrives."""

    rssi_dbm: Floats
    floored: Flags
    iq: Complexes | None  # √mW


@dataclass(frozen=True, slots=True)
class Receiver:
    noise_dbm: float = -90.0
    step_db: float = 1.0  # RSSI is rounded to this; 0: not at all
    floor_dbm: float | None = None  # anything weaker reads as this
    loss: float = 0.0  # the chance of losing one reading
    iq: bool = False  # report samples, which are neither rounded nor floored
    best_beams: int | None = None  # report only this many of a sweep's strongest beams
    report_loss: float = 0.0  # the chance of losing a user's whole report of a sweep

    def measure(self, signal: Complexes, rng: np.random.Generator) -> Measurement:
        """Read hᴴf, (K, P), given in units where the noise has power 1."""
        samples = signal + complex_normal(rng, signal.shape)
        power_dbm = 10 * np.log10(samples.real**2 + samples.imag**2) + self.noise_dbm
        missing = self._missing(power_dbm, rng)
        power_dbm[missing] = np.nan
        floored = np.zeros(signal.shape, dtype=np.bool_)

        if self.iq:
            # A receiver's oscillator is not locked to the array's from one sweep to the next.
            turn = np.exp(2j * np.pi * rng.random((len(signal), 1)))
            iq = samples * turn * 10 ** (self.noise_dbm / 20)
            iq[missing] = complex(np.nan, np.nan)
            return Measurement(power_dbm, floored, iq)

        if self.step_db:
            power_dbm = np.rint(power_dbm / self.step_db) * self.step_db
        if self.floor_dbm is not None:
            floored = power_dbm <= self.floor_dbm
            power_dbm[floored] = self.floor_dbm
        return Measurement(power_dbm.clip(MIN_DBM, MAX_DBM), floored, None)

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
