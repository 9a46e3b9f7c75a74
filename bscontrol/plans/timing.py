"""How many probes there is time for: before a deadline, and before readings grow stale."""

import math

from bscontrol.plans.plan import Task

_WALKING_DEG_PER_S = 2.0  # assumed of a user whose speed is not known
_USABLE_TIME = 0.8  # of a deadline; the rest is for reports, the estimate and the apply


def walking_speed(task: Task) -> float:
    """In beamwidths a second."""
    return math.radians(_WALKING_DEG_PER_S) * task.array.columns * task.array.spacing


def horizon(task: Task) -> float:
    """The probes that are sent while the fastest user crosses a beamwidth."""
    return _horizon_ms(task) / max(task.beam_ms, 1e-9)


def slowest_beam_ms(task: Task, probes: int) -> float:
    """The longest probe with which so many stay true, twice over, and meet the deadline."""
    in_time = math.inf if task.deadline_ms is None else _USABLE_TIME * task.deadline_ms
    return min(_horizon_ms(task) / 2, in_time) / probes


def _horizon_ms(task: Task) -> float:
    fastest = walking = walking_speed(task)
    if task.speeds and task.users:
        fastest = max(task.speeds.get(user, walking) for user in task.users)
    return 1000 / max(fastest, 1e-9)


def probes_in_time(task: Task) -> float:
    if task.deadline_ms is None:
        return math.inf
    return _USABLE_TIME * task.deadline_ms / max(task.beam_ms, 1e-9)


def probes_left(task: Task, elapsed_ms: float, overhead_ms: float, for_check: int) -> int:
    """After a sweep that took `overhead_ms` more than its probes, its computation included."""
    assert task.deadline_ms is not None
    left, beam_ms = task.deadline_ms - elapsed_ms, max(task.beam_ms, 1e-6)
    # Further probes are a sweep, then the check, then the apply, which is about half of one.
    refining, checking = ((left - sweeps * overhead_ms) / beam_ms for sweeps in (3.5, 1.5))
    return int(max(refining, min(checking, for_check), 0))
