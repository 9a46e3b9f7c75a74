"""From a sweep log to a design request: what a log does not say is assumed, and said."""

from dataclasses import dataclass

import numpy as np

from bscontrol.control.documents import complexes
from bscontrol.models import ArrayInfo, DesignRequest, DesignUser, Method
from bscontrol.offline.requests import design
from bscontrol.offline.sweep_log import Averaged, SweepLog, average
from bscontrol.offline.sweep_log.power import STRONG_DBM
from bscontrol.plans.plan import TaskError
from hw_drivers.array import Floats
from hw_drivers.limits import MAX_BITS, MIN_DBM

_DEFAULT_BITS = 6
_WHOLE_DEGREE_ERROR = 0.51
# Noise power over the median squared error of an amplitude: 1.4 with no signal, 4.4 with much.
_NOISE_OVER_SCATTER = 3.0
_LEAST_PEAK_SNR_DB = 20.0
_FLOOR_PILE = 4  # readings at a floor are at least this many, and twice those of the next level
_MARKER_GAP_DB = 6.0
_STILL_SCATTER_DB = 6.0  # single samples of pure noise scatter by 5.6 dB


@dataclass(frozen=True, slots=True)
class Setup:
    """What a log's owner says about it. None is to be told from the log."""

    bits: int | None = None
    noise_dbm: float | None = None
    missing_dbm: float | None = None  # this or less is no reading at all
    spacing: float = 0.5
    rows: int = 1
    method: Method = "auto"
    sensitivity_dbm: float | None = None  # this or less is an upper limit: the request's floor


def design_request(log: SweepLog, setup: Setup) -> tuple[DesignRequest, list[str]]:
    """The request, and a sentence for each thing that was assumed."""
    notes: list[str] = []
    bits = setup.bits
    if bits is None:
        bits = _grid_bits(log.phases_deg)
        why = "the phases lie on their grid" if bits else "the phases lie on no grid"
        bits = bits or _DEFAULT_BITS
        notes.append(f"assuming {bits} bits, as {why}; set --bits")

    averaged = average(log.users, _without_markers(log.rssi_dbm, setup, notes))
    notes += _repeat_notes(averaged)
    rssi_dbm = averaged.rssi_dbm

    request = DesignRequest(
        array=ArrayInfo(
            elements=log.phases_deg.shape[1], bits=bits, spacing=setup.spacing, rows=setup.rows
        ),
        users=[
            DesignUser(id=user, rssi_dbm=[None if dbm != dbm else dbm for dbm in row])
            for user, row in zip(averaged.users, rssi_dbm.tolist(), strict=True)
        ],
        method=setup.method,
        probes_deg=log.phases_deg.tolist(),
        noise_dbm=setup.noise_dbm,
        floor_dbm=setup.sensitivity_dbm,
    )
    if request.noise_dbm is None:
        request.noise_dbm = _estimate_noise(request, log.phases_deg, rssi_dbm)
        notes.append(
            f"assuming noise at {request.noise_dbm:g} dBm, from the scatter of weak readings, "
            "so the SNRs may be several dB off; set --noise-dbm"
        )
    return request, notes


def _without_markers(rssi_dbm: Floats, setup: Setup, notes: list[str]) -> Floats:
    missing_dbm, sensitivity_dbm = setup.missing_dbm, setup.sensitivity_dbm
    # Not an upper limit unless the owner says so: logs mark lost strong readings alike.
    is_unsaid = missing_dbm is None and sensitivity_dbm is None
    if is_unsaid and (missing_dbm := _find_floor(rssi_dbm)) is not None:
        notes.append(
            f"assuming that {missing_dbm:g} marks a missing reading; set --missing-dbm, "
            "or --sensitivity-dbm if it stands for any weaker signal"
        )
    absent = rssi_dbm < MIN_DBM
    if missing_dbm is not None:
        absent |= rssi_dbm <= missing_dbm
    rssi_dbm = np.where(absent, np.nan, rssi_dbm)
    notes += _check_scale(rssi_dbm[~np.isnan(rssi_dbm)], setup.noise_dbm)
    return rssi_dbm if sensitivity_dbm is None else np.maximum(rssi_dbm, sensitivity_dbm)


def _repeat_notes(averaged: Averaged) -> list[str]:
    notes = []
    for user, repeats, db in zip(
        averaged.users, averaged.repeats, averaged.scatter_db, strict=True
    ):
        if not np.isnan(db):
            least, most = repeats[repeats > 0].min(), repeats.max()
            count = most if least == most else f"{least} to {most}"
            doubt = ", too much for one user who stood still; see --user-column and --pick"
            notes.append(
                f"{user}: {count} readings a beam are averaged as power; "
                f"they scatter by {db:.1f} dB{doubt * bool(db > _STILL_SCATTER_DB)}"
            )
    return notes


def _grid_bits(phases_deg: Floats) -> int | None:
    """The fewest bits that give these phases, allowing for their rounding to whole degrees."""
    phases = np.unique(phases_deg)
    for bits in range(1, MAX_BITS + 1):
        step = 360 / 2**bits
        for shift in (0, step / 2):  # two bits may sit at ±45° and ±135°
            error = np.abs((phases - shift + step / 2) % step - step / 2).max()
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


def _check_scale(readings: Floats, noise_dbm: float | None) -> list[str]:
    if not len(readings):
        raise ValueError("every reading is at or below the floor; check --missing-dbm")
    low, high = readings.min(), readings.max()
    if low >= 0 and (high < 1 or (noise_dbm is not None and noise_dbm < STRONG_DBM)):
        raise ValueError(
            f"readings from {low:g} to {high:g} look like mW or raw units; set --rssi-unit"
        )
    if high == 0 and readings[readings < 0].max() < STRONG_DBM:
        raise ValueError("some readings are 0, far above the rest; leave missing readings empty")
    return ["no reading is negative; if they are linear power, set --rssi-unit"] * bool(low >= 0)


def _estimate_noise(request: DesignRequest, phases_deg: Floats, rssi_dbm: Floats) -> float:
    """Fit channels as if there were little noise, and see what they leave unexplained."""
    # A model that does not fit leaves everything unexplained, and must not make it all noise.
    most_dbm = max(float(np.nanmax(rssi_dbm)) - _LEAST_PEAK_SNR_DB, MIN_DBM)
    low_dbm = min(float(np.nanmin(rssi_dbm)), most_dbm)
    weights = np.exp(1j * np.radians(phases_deg)) / np.sqrt(phases_deg.shape[1])
    guess_dbm = low_dbm
    for _ in range(2):  # a fit that expects too little noise takes some of it for paths
        try:
            fit = design(request.model_copy(update={"noise_dbm": guess_dbm, "method": "multipath"}))
        except TaskError:
            if guess_dbm == low_dbm:
                raise
            break
        scatters = [
            _scatter(np.abs(weights @ complexes(user.channel).conj()), readings - guess_dbm)
            for user, readings in zip(fit.users, rssi_dbm, strict=True)
            if user.channel is not None
        ]
        # Too low a guess only inflates the SNRs, while too high a one loses users.
        noise = _NOISE_OVER_SCATTER * np.percentile(scatters, 25)
        guess_dbm = float(np.clip(guess_dbm + 10 * np.log10(noise + 1e-3), MIN_DBM, most_dbm))
    return float(round(guess_dbm))


def _scatter(amplitudes: Floats, snr_db: Floats) -> float:
    """The median squared error of predicted amplitudes, on the weaker half of the beams."""
    heard = ~np.isnan(snr_db)
    weak = heard & (amplitudes <= np.median(amplitudes[heard]))
    return float(np.median((10 ** (snr_db[weak] / 20) - amplitudes[weak]) ** 2))
