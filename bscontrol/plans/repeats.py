"""Tell an unsteady receiver from a wrong model, and both from a user who has moved.

A few earlier probes are sent again, which is all that it takes while they read the same. If they
do not, some beams are sent many times in a shuffled order. Readings that follow those beams show
the receiver's own noise and scatter. Readings that do not are late, or of something else.
"""

from typing import NamedTuple

import numpy as np

from bscontrol.estimation.samples import READ, Samples
from bscontrol.model.steadiness import after_repeats, follows_beams, is_steadier
from bscontrol.model.user import User
from bscontrol.plans.plan import ASK_THE_DOCTOR, Plan
from bscontrol.plans.survey import Survey, Verdicts
from hw_drivers.array import Codes, Floats

_LANDMARKS = 7  # random beams of the search, which show noise, and a change of channel
_ECHOES = 3  # aimed beams, which are loud enough to show a little scatter
REPEATED = _LANDMARKS + _ECHOES
_BEAMS, _MOST_REPEATS, _FEWEST_REPEATS = 8, 5, 3
_SAME_PATTERN = 0.35  # nepers: readings that all changed alike, within this, changed only in level

NO_CHANNEL = (
    "no channel could give these readings: they may lag the beams, be of other beams, or be of "
    "another signal"
)


class Search(NamedTuple):
    """A sweep that ends in random beams, and where it began among the survey's probes."""

    beams: Codes
    start: int


def send_with_repeats(
    survey: Survey, search: Search, users: list[User], beams: Codes
) -> Plan[dict[User, Floats]]:
    """Send `beams`, and REPEATED more. Returns the pairs (R, 2) of each user who read otherwise."""
    landmarks, began = search.beams[: -_LANDMARKS - 1 : -1], survey.probed
    echoes = beams[:_ECHOES]
    yield from survey.sweep(np.concatenate([beams, landmarks, echoes]), "refine", lists=2)
    searched = search.start + len(search.beams)
    then = np.r_[searched - 1 - np.arange(len(landmarks)), began + np.arange(len(echoes))]
    now = np.arange(began + len(beams), survey.probed)
    unsteady = {}
    for user, pairs in zip(
        users, _read(survey.samples_of(users))[:, np.c_[then, now]], strict=True
    ):
        tested = after_repeats(user.receiver, pairs)
        if is_steadier(tested, user.receiver):
            user.receiver = tested
        else:
            unsteady[user] = pairs
    return unsteady


def examine(
    survey: Survey, search: Search, unsteady: dict[User, Floats], began: int, reserve: int
) -> Plan[list[User]]:
    """Find why these users' pairs differ. Returns those whose channels changed before `began`."""
    repeats = min((survey.spare - reserve) // _BEAMS, _MOST_REPEATS)
    if not unsteady or repeats < _FEWEST_REPEATS:
        for user, pairs in unsteady.items():
            user.receiver = after_repeats(user.receiver, pairs)
        return []
    verdicts: Verdicts = {}
    changed = []
    for user, amplitudes in (yield from _repeat(survey, search, [*unsteady], repeats)).items():
        tested = after_repeats(user.receiver, amplitudes)
        steady = is_steadier(tested, user.receiver)
        if user not in unsteady:
            user.receiver = tested
            continue
        if steady and _differ_in_pattern(unsteady[user][:_LANDMARKS]):
            survey.forget(user, began)
            changed.append(user)
        elif steady:
            tested = after_repeats(user.receiver, unsteady[user])
        elif not follows_beams(amplitudes):
            verdicts[user] = "suspect", NO_CHANNEL + ASK_THE_DOCTOR
        else:
            user.start_afresh()  # paths may have failed it only because of its receiver
        user.receiver = tested
    survey.leave_out(verdicts)
    return changed


def with_repeats(
    survey: Survey, search: Search, users: list[User], beams: Codes, reserve: int
) -> Plan[list[User]]:
    """Both of the above."""
    began = survey.probed
    unsteady = yield from send_with_repeats(survey, search, users, beams)
    return (yield from examine(survey, search, unsteady, began, reserve))


def _repeat(
    survey: Survey, search: Search, users: list[User], repeats: int
) -> Plan[dict[User, Floats]]:
    """Everyone's amplitudes (beams, repeats), on beams that were loud and quiet for `users`."""
    users = users + [user for user in survey.users if user not in users]
    earlier = survey.samples_of(users).amplitudes[:, search.start :][:, : len(search.beams)]
    extremes = [*earlier.argmax(axis=1)[: _BEAMS - 2], *earlier.argmin(axis=1)[:2]]
    chosen = np.array([*extremes, *range(-_BEAMS, 0)][:_BEAMS]) % len(search.beams)
    order = np.random.default_rng(0).permutation(_BEAMS * repeats)
    samples = yield from survey.sweep(search.beams[chosen[order // repeats]], "repeat", lists=1)
    amplitudes = _read(samples)[:, np.argsort(order)]
    return dict(zip(survey.users, amplitudes.reshape(-1, _BEAMS, repeats), strict=True))


def _differ_in_pattern(pairs: Floats) -> bool:
    changes = np.diff(np.log(pairs[~np.isnan(pairs).any(axis=1)]))
    return len(changes) > 1 and bool(changes.std() > _SAME_PATTERN)


def _read(samples: Samples) -> Floats:
    return np.where(samples.kinds == READ, samples.amplitudes, np.nan)
