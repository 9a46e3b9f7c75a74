"""The beam of each tracked group, and whether its members' channels call for a new one."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.objective import snrs, stack_factors
from bscontrol.plans.following import Followee
from bscontrol.plans.plan import Outcome, Task
from bscontrol.plans.survey import need_of
from bscontrol.plans.watching import Watch, watch_after
from hw_drivers.array import Codes, Complexes

_WORTH_SERVING = 1.02  # times the weakest user's SNR

Users = Mapping[str, Followee]


class Tracked(NamedTuple):
    users: tuple[str, ...]
    codes: Codes | None  # None: it has no beam for these users
    follows: bool = True  # the paper's method has no beam between codewords, so it is run again


def watch_of(
    task: Task,
    group: Tracked,
    users: Users,
    old: Watch | None,
    trained: tuple[Task, Outcome] | None,
) -> Watch | None:
    """The `old` one, unless a round or a caller has changed the beam. Its figures are renewed."""
    if group.codes is None:
        return None
    if trained and (chosen := trained[1].chosen) and np.array_equal(chosen.codes, group.codes):
        old = watch_after(trained[1], needs_of(trained[0], group))
    if old is None or old.codes.tobytes() != group.codes.tobytes():
        old = Watch(group.codes, None, needs_of(task, group), {}, {})
    powers = _powers(group, users)
    if old.expected.keys() != powers.keys() or (group.follows and old.powers != powers):
        found = snrs(task.array, _channels(powers, users), group.codes).tolist() if powers else []
        old.predicted = old.expected = dict(zip(powers, found, strict=True))
    return old


def redesign(
    task: Task, group: Tracked, users: Users, old: Watch | None
) -> tuple[Watch, float | None] | None:
    """None if nothing has changed. Otherwise, with its gain if the beam is a new one."""
    powers, offsets = _powers(group, users), needs_of(task, group)
    if not powers or (old and old.powers == powers and old.needs == offsets):
        return None
    channels, needs = _channels(powers, users), [need_of(task, member) for member in powers]
    scaled = channels / np.sqrt(needs)[:, None, None] if task.offset_db else channels
    codes = design_maxmin(task.array, scaled, group.codes)
    present = codes if group.codes is None else group.codes
    both = snrs(task.array, channels, np.array([present, codes])).tolist()
    before, after = (min(map(float.__truediv__, each, needs)) for each in both)
    better = group.codes is None or after > _WORTH_SERVING * before
    predicted = dict(zip(powers, both[better], strict=True))
    read = old.read if old else {}
    watch = Watch(codes if better else present, powers, offsets, predicted, predicted, read)
    return watch, after / (before + 1e-30) if better else None


def needs_of(task: Task, group: Tracked) -> dict[str, float]:
    offsets = task.offset_db
    return {user: offsets[user] for user in group.users if offsets.get(user)} if offsets else {}


def _powers(group: Tracked, users: Users) -> dict[str, float]:
    """Of the members who can be served. Every refit changes one, so it stands for a channel."""
    return {member: users[member].estimate.power for member in group.users if member in users}


def _channels(members: Iterable[str], users: Users) -> Complexes:
    return stack_factors([users[member].target for member in members])
