"""Aim at where a moving user will be when a slow round ends, not at where it was read."""

from typing import NamedTuple

import numpy as np

from bscontrol.estimation.estimate import Paths
from bscontrol.estimation.plane_waves import beamwidths
from bscontrol.model.user import User
from bscontrol.plans.plan import Task
from hw_drivers.array import Floats

_SAME_PATH = 2.5  # beamwidths: a path that is found further away is another one


class Sighting(NamedTuple):
    direction: Floats | None  # (2,): φ of the strongest path
    probe: float  # the middle one of those that it was fitted to


def sighting(user: User, probed: int) -> Sighting:
    paths = user.estimate.paths
    direction = paths.table[0, 2:].copy() if paths is not None and len(paths.table) else None
    return Sighting(direction, (user.since + probed) / 2)


def lead(task: Task, user: User, before: Sighting, probed: int) -> None:
    """Move the user's strongest path on to the present, at the speed of its move since `before`."""
    now, paths = sighting(user, probed), user.estimate.paths
    if paths is None or now.direction is None or before.direction is None:
        return
    move = (now.direction - before.direction + 1) % 2 - 1
    distance, probes = float(beamwidths(task.array, move)), now.probe - before.probe
    if distance < _SAME_PATH and probes > 0:
        moved = Paths(paths.table.copy())
        moved.table[0, 2:] += move * (probed - now.probe) / probes
        factor = np.sum(moved.waves(task.array, task.response), axis=0, keepdims=True)
        user.estimate = user.estimate._replace(factor=factor, paths=moved)
        user.direction, user.speed = moved, 1000 * distance / (probes * task.beam_ms)
