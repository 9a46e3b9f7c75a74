"""Who can be served: users who are silent, suspect or lost in the noise are named and left out.

Under max-min fairness the weakest user takes nearly the whole beam, so mistaking noise for a user
costs everyone. A user is therefore accepted only on evidence that noise would give once in 10,000
rounds, allowing for a noise level above the stated one. Doubtful users get further probes: their
most promising beams again and again, since only a signal is strong on the same beam every time.
"""

import math

import numpy as np

from bscontrol.estimation.paths import estimate_paths
from bscontrol.estimation.samples import FLOORED, MISSING, READ, Kinds, Samples
from bscontrol.numerics.jit import kernel
from bscontrol.plans.plan import Plan, UserStatus
from bscontrol.plans.survey import Survey
from bscontrol.probing.codebook import dft_directions
from hw_drivers.array import Array, Codes, Floats

Verdicts = dict[int, tuple[UserStatus, str]]
Stages = tuple[tuple[int | None, int], ...]

_FALSE_ALARM = 1e-4
_FALSE_ALARM_AT_ONE_LOOK = 1e-3
_NOISE_ALLOWANCE = 10.0  # how far the true noise may be over the stated one
_NOISE_ALLOWANCE_AT_ONE_LOOK = 3.0
_FLAT = 0.22, 0.32  # deviation over mean, of few amplitudes and of many; random beams give 0.52
_UNMISSABLE_SNR = 200.0
_FAINT_SNR = 3.0  # on the best beam: the weakest user worth looking for
# Each stage probes the most promising beams (None: a codebook's worth) a number of times.
_STAGES = ((6, 3), (None, 1), (12, 2), (4, 6), (None, 1), (12, 2), (4, 8))

NOT_ABOVE_NOISE = (
    "not above the noise on any beam: the user is blocked or too far, or noise_dbm is set too high"
)
_NO_REPORT = "no report came with a usable reading: check the user's link, and dropped_reports"
_UNREACHABLE: tuple[UserStatus, str] = "unreachable", NOT_ABOVE_NOISE


def screen(array: Array, samples: Samples) -> tuple[Verdicts, list[int]]:
    """The users to leave out, by place, and those who might be only noise."""
    verdicts: Verdicts = {}
    doubtful = []
    probes = samples.kinds.shape[1]
    for place, summary in enumerate(_summaries(samples)):
        read, floored, peak, level, variation = summary
        if not read and not floored:
            verdicts[place] = "silent", _NO_REPORT
        elif not read:
            verdicts[place] = "unreachable", "every reading is at the receiver's floor"
        elif _is_flat(array, probes, read, variation, level):
            verdicts[place] = (
                "suspect",
                "every beam reads the same: the reading is stuck or not in dBm, or the beams do "
                "not reach the array; run `bscontrol doctor`",
            )
        elif not _stands_out(peak, read, min(level, _allowance(array)), _FALSE_ALARM):
            doubtful.append(place)
    return verdicts, doubtful


def screen_at_one_look(survey: Survey) -> Verdicts:
    """The users to leave out when no further probes can be had."""
    verdicts, doubtful = screen(survey.task.array, survey.samples)
    return verdicts | dict.fromkeys(_unheard(survey, doubtful), _UNREACHABLE)


def admit(survey: Survey, beams: Codes, reserve: int, stages: Stages = _STAGES) -> Plan[None]:
    """Screen the users after the first sweep, of `beams`, keeping `reserve` probes unspent."""
    verdicts, doubtful = screen(survey.task.array, survey.samples)
    if not verdicts and not doubtful:
        return
    kept = survey.leave_out(verdicts)
    if doubtful:
        doubtful = [kept.index(place) for place in doubtful]
        lost = yield from _seek(survey, beams, doubtful, reserve, stages)
        survey.leave_out(dict.fromkeys(lost, _UNREACHABLE))


def vanished(samples: Samples, promised: dict[int, float]) -> Verdicts:
    """Of users with a `promised` SNR on their best beam, those deaf to a sweep aimed at them."""
    summaries, verdicts = _summaries(samples), Verdicts()
    for place, snr in promised.items():
        read, _, peak, _, _ = summaries[place]
        if snr > _UNMISSABLE_SNR and read >= 8 and not _stands_out(peak, read, 1.0, _FALSE_ALARM):
            verdicts[place] = "unreachable", "its signal was lost during the round: train again"
    return verdicts


def _seek(
    survey: Survey, swept: Codes, doubtful: list[int], reserve: int, stages: Stages
) -> Plan[list[int]]:
    """Probe until each doubtful user stands out on some beam. Returns those who never do."""
    array, samples = survey.task.array, survey.samples
    pool = np.concatenate([swept, _between_codewords(survey)])
    levels = np.array([min(row[3], _allowance(array)) for row in _summaries(samples)]).clip(1)
    energy, looks = np.zeros((2, len(levels), len(pool)))
    chosen, heard = np.arange(len(swept)), np.zeros(len(levels), np.bool_)
    for width, repeats in (*stages, (0, 0)):
        read = samples.kinds == READ
        power = samples.amplitudes**2 / levels[:, None]
        power = np.where(read, power, power.clip(max=1))
        np.add.at(energy.T, chosen, power.T)
        np.add.at(looks.T, chosen, (samples.kinds != MISSING).T)
        mean = np.maximum(energy / np.maximum(looks, 1), 1)
        surprise = looks * (mean - 1 - np.log(mean))  # −log of the chance of it in noise, at least
        heard |= surprise.max(axis=1) > math.log(len(pool) / _FALSE_ALARM)
        doubtful = [place for place in doubtful if not heard[place]]
        if not doubtful or not repeats or not read[doubtful].any():
            break

        odds = energy * (_FAINT_SNR / (1 + _FAINT_SNR)) - looks * math.log(1 + _FAINT_SNR)
        ranked = np.argsort(-odds[doubtful], axis=1, kind="stable")[:, : width or array.elements]
        promising = list(dict.fromkeys(ranked.T.ravel().tolist()))[: max(array.elements, 32)]
        chosen = np.repeat(promising, repeats)[: survey.spare - reserve]
        if len(chosen) < min(
            len(promising) * repeats, 8
        ):  # the budget is spent, so what there is must do
            return _unheard(survey, doubtful)
        samples = yield from survey.sweep(pool[chosen], "confirm", 2 * survey.listed)
    return doubtful


def _between_codewords(survey: Survey) -> Codes:
    """Beams for the directions where the codebook is weakest."""
    array, response = survey.task.array, survey.task.response
    across, up = dft_directions(array)
    waves = array.steering(across + 1 / array.columns, up + 1 / array.rows)
    return array.quantize(np.angle(waves if response is None else waves * response.conj()))


def _unheard(survey: Survey, doubtful: list[int]) -> list[int]:
    """The doubtful users who have neither a beam that stands out, nor paths behind their level."""
    unheard, summaries = [], _summaries(survey.samples)
    for place in doubtful:
        read, _, peak, level, _ = summaries[place]
        noise = min(level, _allowance(survey.task.array), _NOISE_ALLOWANCE_AT_ONE_LOOK)
        if _stands_out(peak, read, noise, _FALSE_ALARM_AT_ONE_LOOK):
            continue
        # Random beams have no peak to show, but noise cannot be explained by a few paths.
        samples = survey.samples.of([place])
        if level < 2 or estimate_paths(survey.probes, samples)[0].noise > 0.6 * level:
            unheard.append(place)
    return unheard


def _allowance(array: Array) -> float:
    """A small array's best beam is little above its average, so that must count as signal."""
    return min(_NOISE_ALLOWANCE, array.elements / 2)


def _stands_out(peak: float, readings: float, noise: float, false_alarm: float) -> bool:
    return peak > max(noise, 1.0) * math.log(readings / false_alarm)


def _is_flat(array: Array, probes: int, read: float, variation: float, level: float) -> bool:
    """Whether the amplitudes vary no more than noise and rounding would make one level vary."""
    if level < 2 or array.elements * array.bits <= 2:  # noise, or an array with only two beams
        return False
    complete = read == probes >= (4 if array.bits > 1 else 8)
    if variation < 1e-6:
        return complete or read >= 8
    drift = 0.06 if array.elements >= 8 and read >= 16 else 0.02  # one of few elements can dominate
    # If it is the weak readings that are missing, the rest vary this much less than all would.
    narrowing = 1 + math.log(probes / read)
    flat = (narrowing * variation) ** 2 < min(1 / level + drift, _FLAT[read >= 32] ** 2)
    return flat and (complete or read >= 16)


def _summaries(samples: Samples) -> list[list[float]]:
    summaries = np.empty((len(samples.kinds), 5))
    _summarise(samples.amplitudes, samples.kinds, summaries)
    rows: list[list[float]] = summaries.tolist()
    return rows


@kernel
def _summarise(amplitudes: Floats, kinds: Kinds, summaries: Floats) -> None:
    """Readings, floored readings, peak power, the noise power if all is noise, and variation."""
    for user in range(len(kinds)):
        read = floored = limits = 0
        peak = total = squares = room = 0.0
        for probe in range(kinds.shape[1]):
            amplitude, kind = amplitudes[user, probe], kinds[user, probe]
            if kind == READ:
                read, peak = read + 1, max(peak, amplitude)
                total, squares = total + amplitude, squares + amplitude * amplitude
            elif kind != MISSING:
                floored, limits, room = floored + (kind == FLOORED), limits + 1, room + amplitude
        mean = (total - peak + 0.5 * room) / max(read + limits - 1, 1)
        spread = np.sqrt(max(squares * read / total**2 - 1, 0.0)) if total > 0 else 0.0
        summaries[user, 0], summaries[user, 1], summaries[user, 2] = read, floored, peak * peak
        summaries[user, 3] = mean * mean * (4 / np.pi)
        summaries[user, 4] = 1.0 if limits else spread
