"""A stand-in for a cell that answers a plan's sweeps from known channels, with no driver."""

from collections.abc import Sequence

import numpy as np

from bscontrol.plans.plan import Readings, Sweep
from hw_drivers.array import Array, Complexes
from hw_drivers.sim.channels import received
from hw_drivers.sim.receiver import Measurement, Receiver
from hw_drivers.sim.settings import numbered_users


class Air:
    """Pass one to `run` as its `measure`. `channels`, (K, N) or (K, T, N), are in units of SNR."""

    def __init__(
        self,
        array: Array,
        channels: Complexes,
        receiver: Receiver,
        rng: np.random.Generator,
        users: Sequence[str] | None = None,
    ) -> None:
        self.array = array
        self.channels = channels
        self.receiver = receiver
        self.rng = rng
        self.users = numbered_users(len(channels)) if users is None else tuple(users)
        self.probes = self.sweeps = 0
        self._heard: Measurement | None = None

    def __call__(self, sweep: Sweep) -> Readings:
        self.probes += len(sweep.beams)
        self.sweeps += 1
        signal = received(self.channels, self.array.weights(sweep.beams))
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
