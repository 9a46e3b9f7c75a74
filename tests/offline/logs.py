"""Sweep logs of channels that are known."""

import numpy as np

from bscontrol.design.bound import snr_bound
from bscontrol.offline.sweep_log import SweepLog
from bscontrol.probing.codebook import dft_codebook
from hw_drivers.sim.receiver import Receiver
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings


class Lab:
    def __init__(self, noise_dbm=-90, **settings):
        self.scene = scene = Scene(SimSettings(**{"elements": 32} | settings))
        array, rng = scene.array, np.random.default_rng(1)
        scattered = rng.integers(0, array.levels, (array.elements, array.elements))
        beams = np.vstack([dft_codebook(array), scattered])
        heard = Receiver(noise_dbm).measure(scene.channels().conj() @ array.weights(beams).T, rng)
        self.log = SweepLog(array.degrees(beams), scene.users, heard.rssi_dbm)

    def loss_db(self, codes):
        """How far the beam is below the bound, on the true channels."""
        channels = self.scene.channels().copy()
        snr = np.abs(channels.conj() @ self.scene.array.weights(np.array(codes))) ** 2
        return 10 * np.log10(snr_bound(channels) / snr.min())
