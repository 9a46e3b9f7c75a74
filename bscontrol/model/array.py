"""What users' channels show of the array that they were all seen through.

On a regular array, every channel is a few plane waves times the same response of the elements. So
the response and the waves can be fitted in turn, with no angle known. What stays unknown is a phase
ramp, which steers every beam alike and costs no SNR. If no response leaves plane waves, the array
is irregular, and all that can be said is that the next user will be like the earlier ones.
"""

from dataclasses import dataclass

import numpy as np

from bscontrol.estimation.plane_waves import energy, split_waves, strongest_wave
from hw_drivers.array import Array, Complexes, Floats

_USERS_KEPT = 64
_USERS_FITTED = 16  # the latest: more would hardly better a response
_FEWEST_USERS = 4
_FEWEST_TYPICAL = 12
_WAVES = 4
_PASSES = 4
_IRREGULAR = 0.3  # of the channels' power, left over by plane waves
_BETTER = 0.6  # of what the expected response leaves over is the most that a new one may
_MILD = 0.6  # of the response's power in one ramp: then that ramp is taken to be none
_ALIKE = 0.7  # of the dimensions that as many random channels would span


@dataclass(frozen=True, slots=True)
class ArrayModel:
    """At most one of `response` and `typical` is set."""

    channels: Complexes  # (M, N), of length 1 and oldest first
    response: Complexes | None = None  # (N,), as Task.response
    true_angles: bool = True
    typical: Complexes | None = None  # (≤N, N), as Task.typical

    @classmethod
    def blank(cls, array: Array) -> "ArrayModel":
        return cls(np.empty((0, array.elements), np.complex128))


def learn_array(
    array: Array, model: ArrayModel, channels: Complexes, calibration: Complexes | None
) -> ArrayModel:
    """With the `channels` (K, N) of further users, whom paths did not fit."""
    earlier, channels = model.channels, channels / np.sqrt(energy(channels))[:, None]
    if model.typical is not None and _are_untypical(model.typical, channels):
        earlier = earlier[:0]
    # If the offsets have changed, the latest users alone agree on them.
    latest = max(len(channels), _FEWEST_USERS) if model.typical is None else _USERS_FITTED
    channels = np.concatenate([earlier, channels])[-_USERS_KEPT:]
    if len(channels) < _FEWEST_USERS or array.elements < 8:
        return ArrayModel(channels)

    expected = np.ones(array.elements, np.complex128) if calibration is None else calibration
    for count in dict.fromkeys(min(n, len(channels), _USERS_FITTED) for n in (_USERS_KEPT, latest)):
        recent = channels[-count:]
        response, left = _fit_response(array, recent)
        if left < _IRREGULAR:
            if left > _BETTER * _plane_waves(array, recent, expected, _WAVES)[1].mean():
                return ArrayModel(channels)  # it was the users' paths that were many
            return ArrayModel(channels, *_unsteered(array, response, expected))
    return ArrayModel(channels, typical=typical_of(channels))


def typical_of(channels: Complexes) -> Complexes | None:
    """A factor of their covariance, unless they are too few, or too unlike, to predict the next."""
    users, elements = channels.shape
    if users < _FEWEST_TYPICAL:
        return None
    _, sizes, axes = np.linalg.svd(channels, full_matrices=False)
    spanned = (sizes**2).sum() ** 2 / (sizes**4).sum()
    alike = spanned < _ALIKE * users * elements / (users + elements)
    return np.asarray(sizes[:, None] * axes) if alike else None


def _are_untypical(typical: Complexes, channels: Complexes) -> bool:
    """Whether the channels are hardly more like the typical ones than random ones would be."""
    covariance = typical.conj().T @ typical / energy(typical).sum()
    elements = len(covariance)
    spread = np.linalg.inv(covariance * elements + np.eye(elements) / len(typical))
    strangeness = np.vecdot(channels, channels @ spread).real
    return bool(np.median(strangeness) > 0.4 * spread.trace().real / elements)


def _fit_response(array: Array, channels: Complexes) -> tuple[Complexes, float]:
    """The response, and the share of the channels' power that plane waves then leave.

    Any one channel is nearly the response itself, steered. The start is the one that is most so.
    """
    starts = np.exp(-1j * np.angle(channels[-4:]))
    likeness = [
        sum(float(energy(strongest_wave(array, each, start.conj())[1])) for each in channels)
        for start in starts
    ]
    response = starts[int(np.argmax(likeness))]
    for waves in (1, *[_WAVES] * _PASSES):
        fitted, left = _plane_waves(array, channels, response, waves)
        weighted = fitted / np.maximum(left, 0.03)[:, None]
        response = response * np.vecdot(channels.T, weighted.T) / np.vecdot(fitted.T, weighted.T)
        response /= np.sqrt(energy(response) / array.elements)
    # The response takes up one user's share of any misfit, and all that the users have in common.
    alike = np.abs(channels @ channels.conj().T)[np.triu_indices(len(channels), 1)] ** 2
    return response, float(left.sum() / (len(channels) - 1) / max(1 - alike.mean(), 1e-9))


def _plane_waves(
    array: Array, channels: Complexes, response: Complexes, waves: int
) -> tuple[Complexes, Floats]:
    """Each channel as plane waves seen through the response, and the power that they leave."""
    # Where a few elements carry most of the power, a few waves would fit anything.
    lively = energy(response) ** 2 / energy(response**2)
    count = min(waves, max(int(lively / 8), 1))
    rests = np.array([split_waves(array, each, response, count).rest for each in channels])
    return np.asarray(channels - rests + 1e-12, np.complex128), energy(rests)


def _unsteered(array: Array, response: Complexes, expected: Complexes) -> tuple[Complexes, bool]:
    """The response with the ramp that makes it most like the expected one, and whether it is."""
    ramp, alike = strongest_wave(array, response, expected)
    return response * array.steering(*ramp).conj(), bool(energy(alike) > _MILD * energy(response))
