"""Stand-ins for a cell, which answer a plan's sweeps with no driver. Pass one to `run`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bscontrol.model.readings import Readings
from bscontrol.plans.plan import Sweep
from hw_drivers.array import Array, Codes, Complexes
from hw_drivers.sim.channels import received
from hw_drivers.sim.receiver import Measurement, Receiver
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings, numbered_users


class _Medium(ABC):
    def __init__(
        self, array: Array, users: Sequence[str], receiver: Receiver, rng: np.random.Generator
    ) -> None:
        self.array = array
        self.users = tuple(users)
        self.receiver = receiver
        self.rng = rng
        self.probes = self.sweeps = 0
        self._heard: Measurement | None = None

    def __call__(self, sweep: Sweep) -> Readings:
        self.probes += len(sweep.beams)
        self.sweeps += 1
        signal = self._transmit(self.array.weights(sweep.beams))
        heard = self._heard = self.receiver.measure(signal, self.rng, self._heard)
        samples = self.receiver.stated_samples

        reported = np.flatnonzero(~np.isnan(heard.rssi_dbm).all(axis=1))
        row_of = {self.users[row]: row for row in reported}
        users = tuple(sorted(row_of)) if sweep.users is None else sweep.users
        rows = np.array([row_of.get(user, -1) for user in users], dtype=np.intp)
        silent = (rows < 0)[:, None]
        return Readings(
            users=users,
            rssi_dbm=np.where(silent, np.nan, heard.rssi_dbm[rows]),
            floored=heard.floored[rows] & ~silent,
            noise_dbm=np.full(len(users), float(self.receiver.noise_dbm)),
            iq=None if heard.iq is None else np.where(silent, np.nan, heard.iq[rows]),
            samples=None if samples is None else np.full(len(users), float(samples)),
        )

    @abstractmethod
    def _transmit(self, weights: Complexes) -> Complexes:
        """What the users receive, (K, P)."""


class Air(_Medium):
    """Given `channels`, (K, N) or (K, T, N), in units of SNR."""

    def __init__(
        self,
        array: Array,
        channels: Complexes,
        receiver: Receiver,
        rng: np.random.Generator,
        users: Sequence[str] | None = None,
    ) -> None:
        if receiver.iq and channels.ndim == 3:
            raise ValueError("iq needs a narrow band")
        names = numbered_users(len(channels)) if users is None else users
        super().__init__(array, names, receiver, rng)
        self.channels = channels

    def _transmit(self, weights: Complexes) -> Complexes:
        return received(self.channels, weights)


class FixedAir(Air):
    """A board that sends only the beams of its `codebook`, (S, N), which a sweep names by slot."""

    def __init__(
        self,
        array: Array,
        codebook: Codes,
        channels: Complexes,
        receiver: Receiver,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(array, channels, receiver, rng)
        self.codebook = codebook

    def __call__(self, sweep: Sweep) -> Readings:
        assert sweep.slots is not None
        return super().__call__(replace(sweep, beams=self.codebook[sweep.slots]))


class SceneAir(_Medium):
    """A simulated cell on a virtual clock, so that a slow board costs no waiting.

    A sweep advances `now`, in seconds, by `beam_ms` for each beam and then by `report_ms`. Add to
    `now` to let time pass between sweeps.
    """

    def __init__(self, settings: SimSettings, report_ms: float = 0.0) -> None:
        self.now = 0.0
        self.scene = Scene(settings, lambda: self.now)
        self._beam_ms, self._report_ms = settings.beam_ms, report_ms
        rng = np.random.default_rng(settings.seed)
        super().__init__(settings.array, self.scene.users, settings.receiver, rng)

    @property
    def channels(self) -> Complexes:
        return self.scene.channels()

    def _transmit(self, weights: Complexes) -> Complexes:
        signal = self.scene.signals(weights)
        self.now += (len(weights) * self._beam_ms + self._report_ms) / 1000
        return signal
