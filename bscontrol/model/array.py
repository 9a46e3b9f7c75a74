"""What users' channels show of the array that they were all seen through.

On a regular array, every channel is a few plane waves times the same response of the elements. So
the response and the waves can be fitted in turn, with no angle known. What stays unknown is a phase
ramp, which steers every beam alike and costs no SNR. If no response leaves plane waves, the array
is irregular, and all that can be said is that the next user will be like the earlier ones.
"""

from dataclasses import dataclass, field

import numpy as np

from bscontrol.estimation.plane_waves import energy, split_waves, strongest_wave
from hw_drivers.array import Array, Complexes, Floats

_USERS_KEPT = 64
_USERS_FITTED = 16  # the latest: more would hardly better a response
_FEWEST_USERS = 4
_FEWEST_TYPICAL = 12
_WELL_KNOWN = 32  # users, after whom one who is unlike them all shows that the array has changed
_WAVES = 4
_PASSES = 4
_IRREGULAR = 0.3  # of the channels' power, left over by plane waves
_MILD = 0.6  # of the response's power in one ramp: then that ramp is taken to be none
_UNTYPICAL = 0.5  # of a channel's power outside what the typical ones span


@dataclass(frozen=True, slots=True)
class ArrayModel:
    """At most one of `response` and `typical` is set."""

    channels: Complexes = field(default_factory=lambda: np.empty((0, 0), np.complex128))
    response: Complexes | None = None  # (N,), as Task.response
    true_angles: bool = True
    typical: Complexes | None = None  # (M, N), as Task.typical


def learn_array(
    array: Array, model: ArrayModel, channels: Complexes, calibration: Complexes | None
) -> ArrayModel:
    """With the `channels` (K, N) of further users, which the model's response did not explain."""
    channels = channels / np.sqrt(energy(channels))[:, None]
    earlier = model.channels.reshape(-1, array.elements)
    if len(earlier) >= _WELL_KNOWN and _contradict(model.typical, channels):
        earlier = earlier[:0]
    # If the offsets have changed, the latest users alone agree on them.
    latest = max(len(channels), _FEWEST_USERS) if len(earlier) < _FEWEST_TYPICAL else _USERS_FITTED
    channels = np.concatenate([earlier, channels])[-_USERS_KEPT:]
    for count in dict.fromkeys([min(len(channels), _USERS_FITTED), min(latest, _USERS_FITTED)]):
        if _FEWEST_USERS <= count <= len(channels) and array.elements >= 8:
            response, left = _fit_response(array, channels[-count:])
            if left < _IRREGULAR:
                return ArrayModel(channels, *_unsteered(array, response, calibration))
    if len(channels) < _FEWEST_TYPICAL:
        return ArrayModel(channels)
    _, sizes, axes = np.linalg.svd(channels, full_matrices=False)
    return ArrayModel(channels, None, False, sizes[:, None] * axes)


def _contradict(typical: Complexes | None, channels: Complexes) -> bool:
    """Whether most channels lie where the typical ones have little of their power."""
    if typical is None:
        return False
    powers = energy(typical)
    main = np.cumsum(powers) - powers < 0.95 * powers.sum()
    inside = energy(channels @ (typical[main] / np.sqrt(powers[main])[:, None]).conj().T)
    by_chance = main.sum() / channels.shape[1]
    return bool(np.median(1 - inside) > max(_UNTYPICAL * (1 - by_chance), 0.25))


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
        fitted, shares = _plane_shares(array, channels, response, waves)
        weighted = fitted / np.maximum(1 - shares, 0.03)[:, None]
        response = response * np.vecdot(channels.T, weighted.T) / np.vecdot(fitted.T, weighted.T)
        response /= np.sqrt(energy(response) / array.elements)
    # The response takes up one user's share of any misfit, and all that the users have in common.
    left = (1 - float(shares.mean())) * len(channels) / (len(channels) - 1)
    alike = np.abs(channels @ channels.conj().T)[np.triu_indices(len(channels), 1)] ** 2
    return response, left / max(1 - float(alike.mean()), 1e-9)


def _plane_shares(
    array: Array, channels: Complexes, response: Complexes, waves: int
) -> tuple[Complexes, Floats]:
    """Each channel as plane waves seen through the response, and their share of its power."""
    # Where a few elements carry most of the power, a few waves would fit anything.
    lively = energy(response) ** 2 / energy(response**2)
    count = min(waves, max(int(lively / 8), 1))
    rests = np.array([split_waves(array, each, response, count).rest for each in channels])
    return channels - rests + 1e-12, 1 - energy(rests)


def _unsteered(
    array: Array, response: Complexes, calibration: Complexes | None
) -> tuple[Complexes, bool]:
    """The response with the ramp that makes it most like the calibrated or the ideal one."""
    expected = np.ones(array.elements, np.complex128) if calibration is None else calibration
    ramp, alike = strongest_wave(array, response, expected)
    mild = bool(energy(alike) > _MILD * energy(response))
    return response * array.steering(*ramp).conj(), mild
