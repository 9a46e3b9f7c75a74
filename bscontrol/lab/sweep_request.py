"""From a sweep log to a design request: what a log does not say is assumed, and said."""

from dataclasses import dataclass

import numpy as np

from bscontrol.lab.sweep_log import SweepLog
from bscontrol.models import ArrayInfo, DesignRequest, DesignUser, Method
from hw_drivers.array import Floats
from hw_drivers.limits import MAX_BITS, MIN_DBM

_DEFAULT_BITS = 6
_WHOLE_DEGREE_ERROR = 0.51
_NOISE_PERCENTILE = 10
_FLOOR_PILE = 4  # readings at a floor are at least this many, and twice those of the next level
_MARKER_GAP_DB = 6.0
_STRONG_DBM = -20.0


@dataclass(frozen=True, slots=True)
class Setup:
    """What a log's owner says about it. None is to be told from the log."""

    bits: int | None = None
    noise_dbm: float | None = None
    floor_dbm: float | None = None
    spacing: float = 0.5
    rows: int = 1
    method: Method = "auto"


def design_request(log: SweepLog, setup: Setup) -> tuple[DesignRequest, list[str]]:
    """The request, and a sentence for each thing that was assumed."""
    notes = list(log.notes)
    bits = setup.bits
    if bits is None:
        bits = _grid_bits(log.phases_deg)
        why = "the phases lie on their grid" if bits else "the phases lie on no grid"
        bits = bits or _DEFAULT_BITS
        notes.append(f"assuming {bits} bits, as {why}; set --bits")

    floor_dbm = setup.floor_dbm
    if floor_dbm is None and (floor_dbm := _find_floor(log.rssi_dbm)) is not None:
        notes.append(f"assuming that {floor_dbm:g} marks a missing reading; set --floor-dbm")
    absent = log.rssi_dbm < MIN_DBM
    if floor_dbm is not None:
        absent |= log.rssi_dbm <= floor_dbm
    rssi_dbm = np.where(absent, np.nan, log.rssi_dbm)
    _check_scale(rssi_dbm[~np.isnan(rssi_dbm)], setup.noise_dbm)

    noise_dbm = setup.noise_dbm
    if noise_dbm is None:
        noise_dbm = _guess_noise(rssi_dbm)
        notes.append(
            f"assuming noise at {noise_dbm:g} dBm, from the weakest readings, "
            "so the SNRs may be some dB off; set --noise-dbm"
        )

    request = DesignRequest(
        array=ArrayInfo(
            elements=log.phases_deg.shape[1], bits=bits, spacing=setup.spacing, rows=setup.rows
        ),
        users=[
            DesignUser(id=user, rssi_dbm=[None if dbm != dbm else dbm for dbm in row])
            for user, row in zip(log.users, rssi_dbm.tolist(), strict=True)
        ],
        method=setup.method,
        probes_deg=log.phases_deg.tolist(),
        noise_dbm=noise_dbm,
    )
    return request, notes


def _grid_bits(phases_deg: Floats) -> int | None:
    """The fewest bits that give these phases, allowing for their rounding to whole degrees."""
    phases = np.unique(phases_deg)
    for bits in range(1, MAX_BITS + 1):
        step = 360 / 2**bits
        error = np.abs((phases + step / 2) % step - step / 2).max()
        if error <= min(_WHOLE_DEGREE_ERROR, step / 4):
            return bits
    return None


def _find_floor(rssi_dbm: Floats) -> float | None:
    """The lowest value, if readings pile up on it or it lies far below the rest."""
    levels, counts = np.unique(rssi_dbm[~np.isnan(rssi_dbm)], return_counts=True)
    if len(levels) < 2:
        return None
    piled = counts[0] >= max(_FLOOR_PILE, 2 * counts[1:4].max())
    apart = counts[0] > 1 and levels[1] - levels[0] >= _MARKER_GAP_DB
    return float(levels[0]) if piled or apart or levels[0] < MIN_DBM else None


def _check_scale(readings: Floats, noise_dbm: float | None) -> None:
    if not len(readings):
        raise ValueError("every reading is at or below the floor; check --floor-dbm")
    low, high = readings.min(), readings.max()
    if low >= 0 and (high < 1 or (noise_dbm is not None and noise_dbm < _STRONG_DBM)):
        raise ValueError(
            f"readings from {low:g} to {high:g} look like mW or raw units; convert them to dBm"
        )
    if high == 0 and readings[readings < 0].max() < _STRONG_DBM:
        raise ValueError("some readings are 0, far above the rest; leave missing readings empty")


def _guess_noise(rssi_dbm: Floats) -> float:
    return float(np.round(np.nanpercentile(rssi_dbm, _NOISE_PERCENTILE)))
