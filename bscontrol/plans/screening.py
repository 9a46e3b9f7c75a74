"""Who can be served: users who are silent, suspect or lost in the noise are named and left out.

Under max-min fairness the weakest user takes nearly the whole beam, so mistaking noise for a user
costs everyone. A user is therefore accepted only on evidence that noise would give once in 10,000
rounds, allowing for a noise level above the stated one. The less its readings vary, the less a
beam need stand out. Doubtful users get further probes: their most promising beams again and again,
since only a signal is strong on the same beam every time.
"""

import math
from typing import NamedTuple

import numpy as np

from bscontrol.design.objective import snrs
from bscontrol.estimation.likelihood import expected_amplitude
from bscontrol.estimation.paths import estimate_paths
from bscontrol.estimation.samples import CAPPED, MISSING, READ, Kinds, Samples
from bscontrol.model.user import User
from bscontrol.numerics.jit import kernel
from bscontrol.plans.plan import ASK_THE_DOCTOR, Plan, UserStatus
from bscontrol.plans.repeats import NO_CHANNEL
from bscontrol.plans.search import typical_beams
from bscontrol.plans.survey import Survey, Verdicts
from bscontrol.probing.codebook import dft_codebook, dft_directions
from hw_drivers.array import Array, Codes, Floats

Verdict = tuple[UserStatus, str]
Stages = tuple[tuple[int | None, int], ...]

_FALSE_ALARM = 1e-4
_FALSE_ALARM_AT_ONE_LOOK = 1e-3
_NOISE_ALLOWANCE = 10.0  # how far the true noise may be over the stated one
_NOISE_ALLOWANCE_AT_ONE_LOOK = 3.0
_CAUTION = 3.0  # the variance of noise is taken to be this many times what it seems
_STEADIEST = 64.0  # samples: beyond that, a receiver's gain and rounding vary more than its noise
_FLAT_SPAN = 10.0  # of power: readings that span as much are not those of one level
_UNMISSABLE_SNR = 50.0
_FAINT_SNR = 3.0  # on the best beam: the weakest user worth looking for
LEAST_SNR = 0.25  # and worth serving
_FEWEST_READINGS = 4  # of a user who then stops reporting
# Each stage probes the most promising beams (None: a codebook's worth) a number of times.
_STAGES = ((6, 3), (2, 6), (None, 1), (12, 2), (4, 6), (None, 1), (12, 2), (4, 8))

_UNREACHABLE: Verdict = (
    "unreachable",
    "not above the noise on any beam: the user is blocked or too far, or noise_dbm is set too high",
)
_STUCK: Verdict = (
    "suspect",
    "every beam reads the same: the reading is stuck, saturated or not in dBm, or the beams do not "
    "reach the array" + ASK_THE_DOCTOR,
)
_SATURATED: Verdict = (
    "suspect",
    "its reports are saturated: every reading is at the receiver's ceiling, so lower its gain",
)
SILENT: Verdict = (
    "silent",
    "no report came with a usable reading: check the user's link, and dropped_reports",
)
STOPPED: Verdict = "silent", "it reported too little, and then no more: it may be a garbled name"


class Summary(NamedTuple):
    """One user's readings, as powers over the stated noise."""

    read: float  # how many
    capped: float
    limits: float  # how many are upper limits
    least: float
    peak: float
    level: float  # of the noise, if all is noise
    deviation: float  # of the same
    variation: float  # the amplitudes' deviation over their mean

    @property
    def is_flat(self) -> bool:
        """Whether the readings vary no more than noise and rounding would make one level vary."""
        steady = self.variation**2 < min(1 / max(self.level, 1) + 0.008, 0.1)
        return steady and self.level >= 2 and self.read >= 4 and not self.limits


def screen(array: Array, samples: Samples) -> tuple[dict[int, Verdict], list[int]]:
    """The users to leave out, by place, and those who might be only noise or stuck."""
    verdicts: dict[int, Verdict] = {}
    doubtful = []
    two_beams = array.elements * array.bits <= 2
    for place, seen in enumerate(summaries(samples)):
        if seen.capped and not seen.read:
            verdicts[place] = _SATURATED
        elif not seen.read and seen.limits:
            verdicts[place] = "unreachable", "every reading is at the receiver's floor"
        elif not seen.read:
            verdicts[place] = SILENT
        elif seen.is_flat and seen.peak < _FLAT_SPAN * seen.least and not two_beams:
            if seen.variation < 1e-6 and seen.read >= 8:
                verdicts[place] = _STUCK
            else:
                doubtful.append(place)
        elif not _stands_out(seen, _allowance(array), _FALSE_ALARM):
            doubtful.append(place)
    return verdicts, doubtful


def screen_at_one_look(survey: Survey) -> Verdicts:
    """The users to leave out when no further probes can be had."""
    verdicts, doubtful = screen(survey.task.array, survey.samples)
    found = {survey.users[place]: verdict for place, verdict in verdicts.items()}
    return found | _lost(survey, _unheard(survey, [survey.users[place] for place in doubtful]))


def admit(
    survey: Survey, beams: Codes, reserve: int, stages: Stages = _STAGES, quick: bool = False
) -> Plan[None]:
    """Screen the users after the first sweep, of `beams`, keeping `reserve` probes unspent."""
    verdicts, places = screen(survey.task.array, survey.samples)
    doubtful = [survey.users[place] for place in places if not survey.users[place].remembered]
    survey.leave_out({survey.users[place]: verdict for place, verdict in verdicts.items()})
    if doubtful:
        lost = yield from _seek(survey, beams, doubtful, reserve, stages, quick)
        survey.leave_out(_lost(survey, lost))


def too_faint(users: list[User]) -> Verdicts:
    """Those whose estimates no beam would serve."""
    return {
        user: ("suspect", NO_CHANNEL) if user.estimate.noise > _NOISE_ALLOWANCE**2 else _UNREACHABLE
        for user in users
        if not user.estimate.power > LEAST_SNR and not user.misfit
    }


def vanished(survey: Survey, beams: Codes, began: int) -> Verdicts:
    """Who has stopped reporting before it was known, or was deaf to the `beams` from `began` on."""
    verdicts: Verdicts = {}
    latest = summaries(survey.samples.on(np.arange(began, began + len(beams))))
    for user, seen in zip(survey.users, latest, strict=True):
        if user.misses and is_hearsay(survey, user):
            verdicts[user] = STOPPED
        elif seen.read >= 8 and seen.level < 2:
            promised = snrs(survey.task.array, user.estimate.factor[None], beams).mean()
            if promised > _UNMISSABLE_SNR:
                verdicts[user] = "unreachable", "its signal was lost during the round: train again"
    return verdicts


def is_hearsay(survey: Survey, user: User) -> bool:
    """Whether too little is known of a user to serve it, unless it reports again."""
    read = np.count_nonzero(survey.samples.kinds[survey.users.index(user)] == READ)
    return not user.remembered and (int(read) < _FEWEST_READINGS or user.misfit > 0.5)


def _seek(
    survey: Survey, swept: Codes, doubtful: list[User], reserve: int, stages: Stages, quick: bool
) -> Plan[list[User]]:
    """Probe until each doubtful user stands out on some beam. Returns those who never do."""
    array, samples = survey.task.array, survey.samples
    pool, seen = _pool(survey, swept), summaries(samples)
    ceilings = [math.inf if own.is_flat else _allowance(array) for own in seen]
    levels, steadiness = np.array([*map(_noise_of, seen, ceilings)]).T[:, :, None]
    energy, squares, looks = np.zeros((3, len(seen), len(pool)))
    chosen, foreseen = np.arange(len(swept)), np.zeros(len(seen))
    for width, repeats in (*stages, (0, 0)):
        read = (samples.kinds == READ) | (samples.kinds == CAPPED)
        power = samples.amplitudes**2 / levels
        power = np.where(read, power, power.clip(max=1)) * (samples.kinds != MISSING)
        # With no one strong beam, it tells if earlier readings of beams foretell the later ones:
        # the log of a likelihood ratio, with a tenth allowed for the error of the level.
        guess = np.maximum((energy + 2) / (looks + 2), 1)[:, chosen]
        foreseen += ((0.9 * power * (1 - 1 / guess) - np.log(guess)) * read).sum(axis=1)
        for total, more in (energy, power), (squares, power**2), (looks, samples.kinds != MISSING):
            np.add.at(total.T, chosen, more.T)
        mean = np.maximum(energy / np.maximum(looks, 1), 1)
        # A beam that reads the same each time needs to stand out less.
        spare = np.maximum(looks - 1, 0).sum(axis=1, keepdims=True)
        within = ((squares - energy**2 / np.maximum(looks, 1)) / mean**2).sum(axis=1, keepdims=True)
        repeated = np.minimum(spare / (within + 1e-9), _STEADIEST) / _CAUTION * (spare >= 12)
        averaged = np.maximum(steadiness, repeated * read.all(axis=1, keepdims=True))
        surprise = _surprise(mean, looks * averaged).max(axis=1) - math.log(len(pool))
        heard = surprise > math.log(1 / _FALSE_ALARM)
        heard |= foreseen * steadiness[:, 0] > math.log(1 / _FALSE_ALARM)
        places = [place for place in survey.places(doubtful) if not heard[place]]
        doubtful = [survey.users[place] for place in places]
        if not doubtful or not repeats or not read[places].any():
            break

        odds = energy * (_FAINT_SNR / (1 + _FAINT_SNR)) - looks * math.log(1 + _FAINT_SNR)
        ranked = np.argsort(-odds[places], axis=1, kind="stable")[:, : width or array.elements]
        promising = list(dict.fromkeys(ranked.T.ravel().tolist()))[: max(array.elements, 32)]
        chosen = np.tile(promising, repeats)[: max(survey.spare - reserve, 0)]
        if len(chosen) < min(len(promising) * repeats, 8):  # the budget is spent
            if survey.probed == len(swept):
                return _unheard(survey, doubtful)
            unsure = np.maximum(surprise, foreseen) < math.log(1 / _FALSE_ALARM_AT_ONE_LOOK)
            return [survey.users[place] for place in places if unsure[place]]
        samples = yield from survey.sweep(pool[chosen], "confirm", 2, quick)
    return doubtful


def _pool(survey: Survey, swept: Codes) -> Codes:
    """The swept beams, those for where the codebook is weakest, and the codebook if it is new."""
    array, response = survey.task.array, survey.task.response
    if survey.task.typical is not None:
        return np.concatenate([swept, typical_beams(survey.task, 2 * array.elements, seed=1)])
    across, up = dft_directions(array)
    waves = array.steering(across + 1 / array.columns, up + 1 / array.rows)
    between = array.quantize(np.angle(waves if response is None else waves * response.conj()))
    codebook = dft_codebook(array, response)
    is_new = not np.array_equal(swept[: len(codebook)], codebook)
    return np.concatenate([swept, between, codebook[: len(codebook) * is_new]])


def _unheard(survey: Survey, doubtful: list[User]) -> list[User]:
    """Those who have neither a beam that stands out, nor paths that explain their readings."""
    allowance = min(_allowance(survey.task.array), _NOISE_ALLOWANCE_AT_ONE_LOOK)
    unheard = []
    for user in doubtful:
        samples = survey.samples_of([user])
        (seen,) = summaries(samples)
        varied = seen.peak >= _FLAT_SPAN * seen.least
        if varied and seen.level > _NOISE_ALLOWANCE:
            continue
        if (varied or not seen.is_flat) and _stands_out(seen, allowance, _FALSE_ALARM_AT_ONE_LOOK):
            continue
        # Random beams have no peak to show, but noise cannot be explained by a few paths.
        (fit,) = estimate_paths(survey.probes, samples)
        read = samples.kinds[0] == READ
        signals = survey.probes.signals(fit.factor[0])[read]
        amplitudes = samples.amplitudes[0, read]
        left = amplitudes - expected_amplitude(np.abs(signals) ** 2, fit.pedestal, fit.noise)
        evidence = seen.read * math.log((amplitudes.var() + 1e-9) / (left.var() + 1e-9))
        if fit.paths is None or evidence < 15 * (1 + len(fit.paths.table)):
            unheard.append(user)
    return unheard


def _lost(survey: Survey, users: list[User]) -> Verdicts:
    seen = summaries(survey.samples_of(users)) if users else []
    verdicts = [_STUCK if own.is_flat else _UNREACHABLE for own in seen]
    return dict(zip(users, verdicts, strict=True))


def _allowance(array: Array) -> float:
    """A small array's best beam is little above its average, so that must count as signal."""
    return min(_NOISE_ALLOWANCE, array.elements / 2)


def _noise_of(seen: Summary, most: float) -> tuple[float, float]:
    """If all is noise: its level, and how many samples a reading surely averages."""
    samples = min((seen.level / max(seen.deviation, 1e-9)) ** 2, _STEADIEST) / _CAUTION
    complete = seen.read >= 16 and not seen.limits
    return max(min(seen.level, most), 1.0), max(samples * complete, 1.0)


def _surprise(mean: Floats, looks: Floats) -> Floats:
    """−log of the chance, at least, that so many samples of noise have this mean power."""
    mean = np.maximum(mean, 1)
    return np.asarray(looks * (mean - 1 - np.log(mean)))


def _stands_out(seen: Summary, most_noise: float, false_alarm: float) -> bool:
    level, samples = _noise_of(seen, most_noise)
    peak = max(seen.peak / level, 1.0)
    surprise = max(peak, samples * (peak - 1 - math.log(peak)))
    return surprise > math.log((seen.read + seen.capped) / false_alarm)


def summaries(samples: Samples) -> list[Summary]:
    table = np.empty((len(samples.kinds), len(Summary._fields)))
    _summarise(samples.amplitudes, samples.kinds, table)
    return [*map(Summary._make, table.tolist())]


@kernel
def _summarise(amplitudes: Floats, kinds: Kinds, table: Floats) -> None:
    for user in range(len(kinds)):
        read = capped = limits = 0
        least, peak, total, squares, room = np.inf, 0.0, 0.0, 0.0, 0.0
        for probe in range(kinds.shape[1]):
            amplitude, kind = amplitudes[user, probe], kinds[user, probe]
            if kind == READ or kind == CAPPED:  # noqa: SIM109 - compiles smaller
                read, capped = read + (kind == READ), capped + (kind == CAPPED)
                least, peak = min(least, amplitude), max(peak, amplitude)
                total, squares = total + amplitude, squares + amplitude * amplitude
            elif kind != MISSING:
                limits, room = limits + 1, room + amplitude
        values = read + capped
        mean = (total - peak + 0.5 * room) / max(values + limits - 1, 1)
        # Noise of one sample has a power of 4/π times its mean amplitude squared; steady noise, 1.
        spread = above = 0.0
        for probe in range(kinds.shape[1]):
            if kinds[user, probe] == READ:
                spread += min(abs(amplitudes[user, probe] - mean), max(mean, 1.0))
                above += min(max(amplitudes[user, probe] ** 2 - mean * mean, 0.0), 2 + 2 * mean**2)
        roughness = min(spread / max(read, 1) / (0.42 * mean + 1e-30), 1.0)
        row = table[user]
        row[0], row[1], row[2], row[3], row[4] = read, capped, limits, least**2, peak**2
        row[5] = mean * mean * (1 + (4 / np.pi - 1) * (1.0 if limits else roughness**2))
        row[6] = 2.5 * above / max(read, 1)
        row[7] = np.sqrt(max(squares * values / total**2 - 1, 0.0)) if total > 0 else 0.0
