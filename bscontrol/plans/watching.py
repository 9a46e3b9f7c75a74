"""What the members of a group should read on its beam, and whether they do."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bscontrol.estimation.likelihood import Noise, expected_amplitude
from bscontrol.estimation.samples import CAPPED, FLOORED, READ, Samples
from bscontrol.estimation.trails import noise_of
from bscontrol.model.steadiness import after_repeats
from bscontrol.model.user import variance
from bscontrol.plans.check import measured_snr
from bscontrol.plans.following import Followee, entries_of, sweep
from bscontrol.plans.plan import Outcome, Plan
from hw_drivers.array import Codes

_NOTABLE = 0.1  # of the signal's amplitude: 0.9 dB
_CHANCE_ONCE, _CHANCE_REPEATED = 5.0, 20.0  # variances: to ask again, and to believe it
_CONFIRMATIONS = 4
_ROUGH_LIMIT = 1.4  # of a departure, where a beam is for one path only, or is aimed ahead
_BROKEN_PROMISE = 0.6  # of an SNR

Departures = list[tuple[str, str]]  # groups and members


@dataclass(slots=True, eq=False)
class Watch:
    """One group's beam. SNRs are linear, by user, and only of those whom it is made for."""

    codes: Codes
    powers: Mapping[str, float] | None  # of the channels that it was last judged on
    needs: Mapping[str, float]  # and every member's offset then
    predicted: Mapping[str, float]
    expected: Mapping[str, float]  # as predicted, unless a round has measured otherwise
    read: dict[str, tuple[list[float], list[int]]] = field(default_factory=dict)  # the latest

    def measured(self, user: Followee) -> float | None:
        amplitudes, kinds = self.read.get(user.id) or ([], [])
        return measured_snr(amplitudes, kinds, min(user.noise.pedestal + user.noise.noise, 1.0))


def watch_after(outcome: Outcome, needs: Mapping[str, float]) -> Watch:
    """What a round has measured is expected, even where its model falls short."""
    assert outcome.chosen is not None
    powers, predicted, expected = {}, {}, {}
    for user in outcome.users:
        if user.status == "served" and user.estimate and user.receiver:
            powers[user.id] = user.estimate.power
            snr = predicted[user.id] = 10 ** ((user.predicted_snr_db or 0.0) / 10)
            measured = snr if user.measured_snr_db is None else 10 ** (user.measured_snr_db / 10)
            expected[user.id] = _reconciled(snr, measured, noise_of(user.estimate, user.receiver))
    return Watch(outcome.chosen.codes, powers, needs, predicted, expected)


def departures(
    watches: Mapping[str, Watch], users: Sequence[Followee], seen: Samples, step: int
) -> Departures:
    """The watches' beams come first in the samples, and again every `step`."""
    off = []
    rows = zip(users, seen.amplitudes.tolist(), seen.kinds.tolist(), strict=True)
    for user, amplitudes, kinds in rows:
        for beam, (name, watch) in enumerate(watches.items()):
            if (snr := watch.expected.get(user.id)) is not None:
                read = watch.read[user.id] = amplitudes[beam::step], kinds[beam::step]
                limit = _ROUGH_LIMIT if user.on_course or not user.estimate.probes else 1.0
                if abs(_departure(snr, user.noise, *read)) > limit:
                    off.append((name, user.id))
    return off


def confirm(
    watches: Mapping[str, Watch], users: Sequence[Followee], first: Samples, off: Departures
) -> Plan[Departures]:
    """Noise may be speaking. Repeats tell, and show too how much a receiver scatters."""
    names, members = map(set, zip(*off, strict=True))
    columns = [beam for beam, name in enumerate(watches) if name in names]
    rows = [row for row, user in enumerate(users) if user.id in members]
    watches = {name: watch for name, watch in watches.items() if name in names}
    users = [users[row] for row in rows]
    beams = np.array([watch.codes for watch in watches.values()] * _CONFIRMATIONS)
    quick = not any(user.formless for user in users)
    seen = yield from sweep(beams, entries_of(users), "watch", quick)
    earlier = np.ix_(rows, columns)
    amplitudes = np.hstack([first.amplitudes[earlier], seen.amplitudes])
    kinds = np.hstack([first.kinds[earlier], seen.kinds])
    for user, own in zip(users, np.where(kinds == READ, amplitudes, np.nan), strict=True):
        receiver = after_repeats(user.entry.receiver, own.reshape(-1, len(watches)).T)
        user.note(user.entry._replace(receiver=receiver), user.estimate)
    again = departures(watches, users, seen, len(watches))
    return [each for each in again if each in off]


def try_out(watches: Sequence[Watch], known: Mapping[str, Followee]) -> Plan[set[str]]:
    """Send new beams before they are served. Returns the users whose promise they break."""
    users = list({name: known[name] for watch in watches for name in watch.expected}.values())
    seen = yield from sweep(np.array([each.codes for each in watches]), entries_of(users), "check")
    rows = zip(users, seen.amplitudes.tolist(), seen.kinds.tolist(), strict=True)
    return {
        user.id
        for user, amplitudes, kinds in rows
        for watch, amplitude, kind in zip(watches, amplitudes, kinds, strict=True)
        if (snr := watch.expected.get(user.id)) is not None
        if _departure(_BROKEN_PROMISE * snr, user.noise, [amplitude], [kind]) < -1
    }


def _departure(snr: float, noise: Noise, amplitudes: list[float], kinds: list[int]) -> float:
    """How far readings of one beam are off an SNR. Beyond ±1 it is both notable and no chance."""
    level = float(expected_amplitude(snr, noise.pedestal, noise.noise))
    total, count = 0.0, 0
    for amplitude, kind in zip(amplitudes, kinds, strict=True):
        off = amplitude - level
        if kind == READ or (kind == FLOORED and off < 0) or (kind == CAPPED and off > 0):
            total, count = total + off, count + 1
    if not count:
        return 0.0
    chance = _CHANCE_ONCE if count == 1 else _CHANCE_REPEATED / count
    allowed = (_NOTABLE * snr / level) ** 2 + chance * variance(snr, noise.noise, noise.scatter)
    return total / count / math.sqrt(allowed)


def _reconciled(predicted: float, measured: float, noise: Noise) -> float:
    """The predicted SNR, moved to within a deviation of the measured one."""
    amplitude = math.sqrt(measured)
    deviation = math.sqrt(variance(measured, noise.noise, noise.scatter))
    return min(max(math.sqrt(predicted), amplitude - deviation), amplitude + deviation) ** 2
