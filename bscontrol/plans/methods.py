"""The four methods, as plans."""

from dataclasses import replace

import numpy as np

from bscontrol.model.readings import Readings
from bscontrol.plans.fixed_codebook.round import plan_fixed
from bscontrol.plans.paper import plan_subarray
from bscontrol.plans.plan import Outcome, Plan, Sweep, Task, TaskError, run
from bscontrol.plans.reuse import worth_reusing
from bscontrol.plans.round import plan_round
from bscontrol.plans.search import FEWEST_PROBES, least_search
from bscontrol.plans.timing import probes_in_time
from bscontrol.probing.codebook import dft_codebook
from hw_drivers.array import Array
from hw_drivers.limits import MAX_GROUP_USERS, MAX_PROBES

METHODS = ("auto", "subarray", "multipath", "blind")

_START_MS = 1.0  # of a deadline, which may pass before a round begins even on an idle array


class TooLittleTimeError(TaskError):
    def __init__(self, message: str, task: Task, probes: int) -> None:
        super().__init__(message)
        self._task, self._probes = task, probes

    def would_fit(self, deadline_ms: float | None) -> bool:
        """Whether a round with this deadline could run, if it did not have to wait."""
        left_ms = deadline_ms and deadline_ms - _START_MS
        return probes_in_time(replace(self._task, deadline_ms=left_ms)) >= self._probes


def plan(method: str, task: Task) -> Plan[Outcome]:
    """A round of this method. A task that it cannot do is a TaskError, now or at a later step."""
    elements = task.array.elements
    validate(method, task)
    if task.fixed is not None:
        return plan_fixed(method, task)
    fewest = {
        "auto": least_search(task),
        "subarray": elements + 1,
        "multipath": min(elements + 1, FEWEST_PROBES),
        "blind": FEWEST_PROBES if elements > 4 else 2 * elements + 1,
    }[method]
    budget = min(
        max(16 * elements, 512) if task.max_probes is None else task.max_probes, MAX_PROBES
    )
    if budget < fewest:
        raise TaskError(
            f"{method} needs {fewest} probes or more on {elements} elements, its check included, "
            f"and max_probes is {budget}: raise it"
            + (", or use auto" if budget >= FEWEST_PROBES else "")
        )
    in_time = probes_in_time(task)
    needed = 1 if method != "subarray" and worth_reusing(task) else fewest
    if in_time < needed:
        raise TooLittleTimeError(
            f"at {task.beam_ms:.3g} ms a probe, deadline_ms leaves time for {int(in_time)}, "
            f"and {method} needs {needed} or more: raise it"
            + (". With reuse, users who are known need fewer" if needed > 1 else ""),
            task,
            needed,
        )
    budget = int(min(budget, in_time))
    if method == "subarray":
        return plan_subarray(task, budget)
    return plan_round(method, task, budget)


def validate(method: str, task: Task) -> None:
    """Refuse what no probing could mend."""
    if method not in METHODS:
        raise TaskError(f"there is no method {method!r}: use one of {', '.join(METHODS)}")
    if task.users is not None and not 0 < len(task.users) <= MAX_GROUP_USERS:
        raise TaskError(f"one beam serves 1 to {MAX_GROUP_USERS} users, not {len(task.users)}")
    response, elements = task.response, task.array.elements
    if response is not None and (
        response.shape != (elements,) or not 0 < np.abs(response).max() < np.inf
    ):
        raise TaskError(
            f"the calibration does not describe {elements} elements, of which some work: "
            "clear it, or calibrate again"
        )


def warm_up() -> None:
    """Compile every kernel that a plan can reach. Each has one signature, so small rounds do."""
    for method in METHODS:
        rehearse(method)
    rehearse("auto", fixed=True)


def rehearse(method: str, fixed: bool = False) -> None:
    """A round for two users on a small array, which may have a `fixed` codebook."""
    array = Array(8, 3)
    channels = 30 * array.steering([-0.4, 0.3])

    def measure(sweep: Sweep) -> Readings:
        power = 1 + np.abs(channels.conj() @ array.weights(sweep.beams).T) ** 2
        floored = np.zeros(power.shape, np.bool_)
        return Readings(("a", "b"), 10 * np.log10(power), floored, np.zeros(2))

    run(plan(method, Task(array, fixed=dft_codebook(array) if fixed else None)), measure)
