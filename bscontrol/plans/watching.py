"""What a few readings of one beam say, given how the receivers have been seen to behave.

Everything here is an amplitude over the noise's, noise included.
"""

from typing import NamedTuple

import numpy as np

from bscontrol.estimation.likelihood import NOISE_LIFT
from bscontrol.estimation.samples import MISSING, READ, Samples
from bscontrol.model.receiver import ReceiverModel, samples_of
from bscontrol.plans.plan import Plan, Sweep
from hw_drivers.array import Array, Codes, Complexes, Floats

_ROUNDING = 0.033**2  # the relative variance of readings in whole dB
_MOST_JITTER = 0.03  # 1.5 dB
_ALARM_SHARE, _ALARM_NOISE = 0.15, 1.6  # 1.3 dB, and over 2σ of the noise


class Receivers(NamedTuple):
    jitter: float = 0.0  # the relative variance of a reading, beyond noise
    piece: int = 0  # the longest sweep that everyone reports whole; 0: any

    def sweep(self, beams: Codes, users: tuple[str, ...], purpose: str) -> Plan[Samples]:
        # These sweeps are too short to show a receiver's habits, so the usual ones are assumed.
        habits = [ReceiverModel(scatter=_ROUNDING + self.jitter)] * len(users)
        size = self.piece or len(beams)
        samples = samples_of((yield Sweep(beams[:size], users, purpose, True)), habits)
        for start in range(size, len(beams), size):
            readings = yield Sweep(beams[start:][:size], users, purpose, True)
            samples = samples.join(samples_of(readings, habits))
        return samples

    def after_repeats(self, samples: Samples) -> "Receivers":
        """Having seen how readings of one beam scatter."""
        whole = samples.amplitudes[(samples.kinds == READ).all(axis=1)]
        if not len(whole):
            return self
        seen = (whole.var(axis=1, ddof=1) - 1).sum() / (np.mean(whole**2, axis=1).sum() + 1)
        return self._replace(jitter=(self.jitter + float(np.clip(seen, 0, _MOST_JITTER))) / 2)

    def after_gaps(self, samples: Samples) -> "Receivers":
        """Having seen whether someone lists only its best few beams, as a handset does."""
        counts = (samples.kinds != MISSING).sum(axis=1)
        few = counts[(counts > 0) & (2 * counts < samples.kinds.shape[1])]
        return self._replace(piece=int(few.min())) if len(few) and not self.piece else self

    def differ(self, samples: Samples, levels: Floats) -> bool:
        """Whether some user's mean reading of one beam is clearly off its level (K,)."""
        means = _surprises(samples, levels).sum(axis=1) / samples.kinds.shape[1]
        share = _ALARM_SHARE**2 + 4 * self.jitter
        return bool((means**2 > share * levels**2 + _ALARM_NOISE**2).any())

    def levels(self, predicted: Floats, samples: Samples) -> Floats:
        """What the samples' first beam should read from now on."""
        return self.reconcile(predicted, predicted + _surprises(samples, predicted)[:, 0])

    def reconcile(self, predicted: Floats, measured: Floats) -> Floats:
        """The predictions, moved to within a deviation of the measurements that are not NaN."""
        deviation = np.sqrt(0.5 + (_ROUNDING + self.jitter) * measured**2)
        return np.fmin(np.fmax(predicted, measured - deviation), measured + deviation)


def predict(array: Array, channels: Complexes, codes: Codes) -> Floats:
    """What users should read (K,) on one beam, or (K, P) on several."""
    return np.asarray(np.sqrt(np.abs(channels.conj() @ array.weights(codes).T) ** 2 + NOISE_LIFT))


def _surprises(samples: Samples, expected: Floats) -> Floats:
    """Readings (K, P) less those `expected` (K,). 0 if missing, or if an upper limit allows."""
    surprises, kinds = samples.amplitudes - expected[:, None], samples.kinds
    return np.asarray(surprises * ((kinds == READ) | ((kinds != MISSING) & (surprises < 0))))
