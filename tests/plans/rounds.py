"""Rounds on known channels, for the tests of the methods."""

from dataclasses import dataclass, replace

import numpy as np

from bscontrol.design.bound import snr_bound
from bscontrol.lab.quality.air import Air
from bscontrol.plans.methods import plan
from bscontrol.plans.plan import Outcome, Task, run
from hw_drivers.array import Array
from hw_drivers.sim.channels import paper_channels
from hw_drivers.sim.receiver import Receiver

STANDARD = Array(64, 6)


def draw(seed, array=STANDARD, users=3, snr_db=18):
    """The paper's channels, in SNR units."""
    rng = np.random.default_rng([seed, 1])
    return paper_channels(array, users, rng).channels * 10 ** (snr_db / 20)


def at_angles(angles_deg, snr_db=18, array=STANDARD):
    gains = 10 ** (np.broadcast_to(snr_db, len(angles_deg)) / 20)
    return gains[:, None] * array.steering(array.direction(angles_deg))


def snr_db(array, channels, codes):
    return 20 * np.log10(np.abs(channels.conj() @ array.weights(codes)))


def loss_db(array, channels, codes):
    """How far the weakest user is below the bound, on the true channels."""
    return 10 * np.log10(snr_bound(channels)) - snr_db(array, channels, codes).min()


@dataclass
class Played:
    task: Task
    channels: np.ndarray
    outcome: Outcome
    sweeps: list
    readings: list

    @property
    def probes(self):
        return sum(len(sweep.beams) for sweep in self.sweeps)

    @property
    def purposes(self):
        return [sweep.purpose for sweep in self.sweeps]

    @property
    def statuses(self):
        return [user.status for user in self.outcome.users]

    def loss_db(self, users=slice(None)):
        return loss_db(self.task.array, self.channels[users], self.outcome.chosen.codes)

    def snr_db(self):
        return snr_db(self.task.array, self.channels, self.outcome.chosen.codes)


def play(channels, method="auto", array=STANDARD, receiver=None, seed=0, fault=None, **task):
    """Run a round. `fault(sweep, readings)` may return other readings than the air gave."""
    air = Air(array, channels, receiver or Receiver(), np.random.default_rng(seed))
    sweeps, readings = [], []

    def measure(sweep):
        heard = air(sweep)
        sweeps.append(sweep)
        readings.append((fault and fault(sweep, heard)) or heard)
        return readings[-1]

    task = Task(array, **task)
    return Played(task, channels, run(plan(method, task), measure), sweeps, readings)


def rewrite(user, values, purposes=None):
    """A fault that replaces one user's readings by `values(sweep, row)`."""

    def fault(sweep, readings):
        if user not in readings.users or (purposes and sweep.purpose not in purposes):
            return None
        rssi_dbm, row = readings.rssi_dbm.copy(), readings.users.index(user)
        rssi_dbm[row] = values(sweep, rssi_dbm[row])
        return replace(readings, rssi_dbm=rssi_dbm)

    return fault


def misstate_noise(by_db):
    return lambda _, readings: replace(readings, noise_dbm=readings.noise_dbm + by_db)


def random_offsets(array, seed=5):
    return np.exp(2j * np.pi * np.random.default_rng(seed).random(array.elements))
