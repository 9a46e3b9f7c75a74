"""One user: as a plan knows it, and as a cell remembers it."""

from dataclasses import dataclass

import numpy as np

from bscontrol.estimation.estimate import Estimate, Paths
from bscontrol.model.receiver import ReceiverModel
from hw_drivers.record import record

UNKNOWN = Estimate(np.zeros((1, 0), np.complex128), None, 0.0, error=1.0)


@record
class Known:
    """What a round may start from. The estimate's paths are of the task's `response`."""

    estimate: Estimate
    receiver: ReceiverModel
    age_ms: float = 0.0  # since readings last bore the estimate out


@dataclass(slots=True, eq=False)
class User:
    id: str
    need: float  # how many times the others' SNR it needs
    receiver: ReceiverModel
    estimate: Estimate = UNKNOWN
    estimator: str = ""  # the name of the one whose estimate is believed
    misfit: float = 0.0  # the share of the channel that its estimator cannot describe, if notable
    direction: Paths | None = None  # its strongest path, if one stands out
    misses: int = 0  # sweeps in a row that it has not reported
    stalls: int = 0  # fits, of ample readings, that were no better than the one before
    since: int = 0  # its readings of earlier probes are out of date
    remembered: bool = False  # its estimate is of an earlier round, and is not fitted again
    speed: float | None = None  # beamwidths a second, once repeats have shown whether it moves

    def start_afresh(self) -> None:
        """Its next fit is by the first estimator, whichever was believed."""
        self.estimator, self.remembered, self.stalls = "", False, 0

    def variance(self, snr: float) -> float:
        """Of an amplitude at this SNR. A fit can show less noise than the receiver is known for."""
        return variance(snr, min(self.receiver.noise, self.estimate.noise), self.receiver.scatter)


def variance(snr: float, noise: float, scatter: float) -> float:
    """Of an amplitude at this SNR."""
    return noise / 2 + scatter * (snr + 1)
