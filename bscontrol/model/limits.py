"""What any readings show of a receiver: its step, its limits, and whether it lists its best beams.

Powers over many beams thin out towards both ends. So readings that end in a crowd have been cut
off there: by a floor or a ceiling if they are equal, and by a sensitivity if others are missing.
"""

import math
from collections.abc import Sequence

import numpy as np

from bscontrol.model.readings import Readings
from bscontrol.model.receiver import NEPERS_PER_DB, ReceiverModel, runs_of
from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.probing.codebook import Indices
from bscontrol.probing.probes import Probes
from hw_drivers.array import Flags, Floats

_STEPS_DB = (6.0, 5.0, 4.0, 3.0, 2.0, 1.0, 0.5)
_FINEST_STEP_DB = 0.25  # no receiver's gain is steadier than this
_MOST_LISTED = 16
_FEWEST_TO_JUDGE = 16
_CROWD = 4  # readings
_NEAR_DB = 1.5
_AVERAGED = 1 / 32  # the least noise that is assumed of a receiver, until repeats show less


def learn_receivers(
    probes: Probes, sweeps: Sequence[Readings], known: Sequence[ReceiverModel] = ()
) -> list[ReceiverModel]:
    """From all of the same users' sweeps of `probes`. What repeats showed of the `known` stays."""
    first, later = sweeps[0], sweeps[1:]
    rssi, floored = first.rssi_dbm, first.floored
    if later:
        rssi = np.hstack([sweep.rssi_dbm for sweep in sweeps])
        floored = np.hstack([sweep.floored for sweep in sweeps])
    # No beam has more than N times the gain of a random one, but a steered one alone can stand
    # out of other steered ones by any amount.
    stray_db = 10 * math.log10(10 * probes.array.elements) if probes.broad >= 8 else math.inf
    table = np.zeros((len(rssi), 9))
    table[:, 2:5] = [(r.floor_dbm, r.ceiling_dbm, r.sensitivity_dbm) for r in known] or -np.inf
    # A small or 1-bit array has so few levels that many beams tie for the highest.
    fine = probes.array.elements >= 8 and probes.array.bits > 1
    runs = runs_of(first.rssi_dbm.shape[1], first.coherent_beams)
    # A report with more readings than a list shows that it was only the strong beams.
    if whole := [sweep.rssi_dbm for sweep in later if sweep.coherent_beams is None]:
        table[:, 7] = np.max([(each == each).sum(axis=1) for each in whole], axis=0)
    rssi, floored = rssi.astype(np.float64, "C"), floored.astype(np.bool_, "C")
    _learn(
        rssi,
        floored,
        first.noise_dbm.astype(np.float64),
        runs,
        probes.distinct,
        stray_db,
        fine,
        table,
    )

    receivers = []
    for user, row in enumerate(table.tolist()):
        quietest, rounding, floor, ceiling, sensitivity, stray, noise_free, listed, noise = row
        scatter, tested = rounding, False
        if known and known[user].tested:
            noise, scatter, tested = known[user].noise, max(known[user].scatter, rounding), True
        elif first.samples is not None and first.samples[user] > 1:
            noise = 1 / float(first.samples[user])
        pedestal = max(min(1 - noise, 1.26 * quietest), 0.0)  # the noise that holds steady
        limits = floor, ceiling, sensitivity, stray, bool(noise_free), int(listed)
        receivers.append(ReceiverModel(pedestal, noise, scatter, *limits, tested))
    return receivers


@kernel
def _learn(
    rssi: Floats,
    floored: Flags,
    noise: Floats,
    runs: Indices,
    distinct: Indices,
    stray_db: float,
    fine: bool,
    table: Floats,
) -> None:
    for user in range(len(rssi)):
        values, row = rssi[user], table[user]
        count, lowest = 0, np.inf
        first = second = third = fourth = -np.inf
        for value in values:
            if not np.isnan(value):
                count, lowest = count + 1, min(lowest, value)
                fourth, third = max(fourth, min(third, value)), max(third, min(second, value))
                second, first = max(second, min(first, value)), max(first, value)
        at_floor = near_floor = at_ceiling = near_ceiling = 0
        for probe in distinct:  # repeats of one beam tie anyway
            value = values[probe]
            at_floor += value == lowest
            near_floor += value < lowest + _NEAR_DB
            at_ceiling += value == first
            near_ceiling += first - 2 <= value < first

        listed, spread = _listed(values, runs), first - lowest
        refuted = 0 < listed < row[7]
        listed *= not refuted
        noise_free = _is_noise_free(values[: runs[-1]], noise[user])
        judged = count >= _FEWEST_TO_JUDGE
        # Readings that hardly vary tie too, and an averaging receiver's do at its noise.
        varied = spread >= (3 if 2 * max(at_floor, at_ceiling) >= count else 9)
        floor = at_floor >= _CROWD and varied and lowest > noise[user] + _NEAR_DB and not listed
        ceiling = at_ceiling >= max(_CROWD, near_ceiling + 1) and varied
        deaf = 6 * count <= 5 * len(values) and near_floor >= max(6, 0.15 * count) and spread > 5.5
        row[0], row[8] = _quietest(values, floored[user], noise[user], 1.0 * noise_free)
        row[1] = (NEPERS_PER_DB * _step_db(values, floored[user])) ** 2 / 12
        # A limit that is known holds until a reading passes it.
        row[2] = lowest if (judged and floor) or row[2] == lowest else -np.inf
        row[3] = first if (judged and ceiling and fine) or row[3] == first else np.inf
        row[4] = (
            lowest if (judged and deaf and not listed) or refuted or row[4] > -np.inf else -np.inf
        )
        row[5] = fourth + stray_db if judged else np.inf
        row[6], row[7] = noise_free, listed


@kernel_part
def _quietest(
    rssi: Floats, floored: Flags, noise_dbm: float, restored: float
) -> tuple[float, float]:
    """The least power, and the noise: one sample's, unless no reading dips as one would."""
    lowest, quiet = np.inf, 0
    for probe in range(len(rssi)):
        if floored[probe] or rssi[probe] < lowest:
            lowest = -np.inf if floored[probe] else rssi[probe]
        quiet += rssi[probe] < noise_dbm + 3 - 3 * restored
    least = np.exp(2 * NEPERS_PER_DB * min(lowest - noise_dbm, 0.0)) + restored
    averages = quiet >= _FEWEST_TO_JUDGE and least > 0.45
    return least, max((max(1 - least, 0.0) / 2) ** 2, _AVERAGED) if averages else 1.0


@kernel_part
def _is_noise_free(rssi: Floats, noise_dbm: float) -> bool:
    """Whether many readings lie where noise would leave one in twenty."""
    count = under = 0
    for value in rssi:
        count, under = count + (not np.isnan(value)), under + (value < noise_dbm - 13)
    return under >= max(2 * _CROWD, count / 4)


@kernel_part
def _step_db(rssi: Floats, floored: Flags) -> float:
    """The coarsest usual step that every reading is on."""
    for step in _STEPS_DB:
        first, fits, distinct = np.nan, True, 0
        for probe in range(len(rssi)):
            if floored[probe] or np.isnan(rssi[probe]):
                continue
            if np.isnan(first):
                first = rssi[probe]
            steps = (rssi[probe] - first) / step
            distinct += steps != 0
            if abs(steps - np.rint(steps)) > 1e-4:
                fits = False
                break
        if fits and (step <= 2 or distinct >= 8):  # a few readings share a coarse step by chance
            return step
    return _FINEST_STEP_DB


@kernel_part
def _listed(rssi: Floats, runs: Indices) -> int:
    """How many readings each run has, if that is the same few every time. Otherwise 0."""
    listed = 0
    for run in range(len(runs) - 1):
        count = 0
        for probe in range(runs[run], runs[run + 1]):
            count += not np.isnan(rssi[probe])
        if run == 0:
            listed = count
        if count != min(listed, runs[run + 1] - runs[run]):
            return 0
    if not 0 < listed <= _MOST_LISTED or 2 * listed > runs[1]:
        return 0

    # A long list of the best ends in a crowd of near equals. What is left after losses does not.
    weakest, near = np.inf, 0
    for probe in range(runs[1]):
        weakest = rssi[probe] if rssi[probe] < weakest else weakest
    for probe in range(runs[1]):
        near += rssi[probe] <= weakest + 4
    return listed if listed < 6 or 5 * near >= 2 * listed else 0
