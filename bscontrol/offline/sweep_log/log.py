"""A log as it was read, and with each user's repeated sweeps averaged."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hw_drivers.array import Floats


@dataclass(frozen=True, slots=True)
class SweepLog:
    phases_deg: Floats  # (P, N)
    users: tuple[str, ...]  # of each sweep: a user who heard several comes as often
    rssi_dbm: Floats  # (sweeps, P), NaN where missing. It may hold a marker such as −999
    notes: tuple[str, ...] = ()  # what the reader assumed or passed over


@dataclass(frozen=True, slots=True)
class Averaged:
    users: tuple[str, ...]
    rssi_dbm: Floats  # (K, P), NaN where missing
    repeats: NDArray[np.intp]  # (K, P), how many readings each is the mean of
    scatter_db: Floats  # (K,), the standard deviation of one reading; NaN without repeats


def average(users: tuple[str, ...], rssi_dbm: Floats) -> Averaged:
    """The mean power of each user's sweeps, which must hold no markers.

    The scatter is that of the stronger half of the repeated beams, since noise scatters the rest.
    """
    distinct = tuple(dict.fromkeys(users))
    owners = np.array(users, object)
    means, repeats, scatter = zip(*(_of_one(rssi_dbm[owners == u]) for u in distinct), strict=True)
    return Averaged(distinct, np.array(means), np.array(repeats), np.array(scatter))


def _of_one(sweeps_dbm: Floats) -> tuple[Floats, NDArray[np.intp], float]:
    repeats = np.sum(~np.isnan(sweeps_dbm), axis=0)
    # Relative to the largest, so that a single reading comes back exactly.
    top = np.fmax.reduce(sweeps_dbm)
    power = np.nansum(10 ** ((sweeps_dbm - top) / 10), axis=0)
    mean = top + 10 * np.log10(np.maximum(power, 1) / np.maximum(repeats, 1))
    repeated = repeats > 1
    if not repeated.any():
        return mean, repeats, np.nan
    strong = repeated & (mean >= np.median(mean[repeated]))
    variances = np.nanvar(sweeps_dbm[:, strong], axis=0, ddof=1)
    return mean, repeats, float(np.sqrt(np.average(variances, weights=repeats[strong] - 1)))
