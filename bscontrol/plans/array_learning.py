"""Between rounds and the model of the array: what a task is told, and what an outcome teaches."""

from dataclasses import replace

import numpy as np

from bscontrol.model.array import ArrayModel, learn_array
from bscontrol.plans.fitting import ROUGH
from bscontrol.plans.plan import Outcome, Task
from hw_drivers.array import Complexes


def on_learnt_array(task: Task, model: ArrayModel) -> Task:
    """What was learnt goes before a calibration, since it is learnt only where that fails."""
    if model.response is None and model.typical is None:
        return task
    true_angles = model.true_angles and model.typical is None
    return replace(task, response=model.response, typical=model.typical, true_angles=true_angles)


def lessons(task: Task, outcome: Outcome) -> list[Complexes]:
    """The channels that this round found as single vectors, for want of paths that fit."""
    remembered = {id(known.estimate) for known in task.known.values()}
    return [
        estimate.factor[0]
        for user in outcome.users
        if user.status == "served" and (estimate := user.estimate) and estimate.paths is None
        if len(estimate.factor) == 1 and estimate.error < ROUGH and id(estimate) not in remembered
    ]


def is_contradicted(task: Task, outcome: Outcome) -> bool:
    """Whether the round went as it would on another array than its task describes."""
    if task.typical is None:
        return not outcome.geometry_fits
    found = [user for user in outcome.users if user.estimate]
    failed = [u for u in found if u.status != "served" or (u.estimate and u.estimate.error > ROUGH)]
    return 2 * len(failed) > len(found)


def after_round(
    model: ArrayModel, task: Task, outcome: Outcome, calibration: Complexes | None
) -> ArrayModel:
    """The same object, if the round taught nothing."""
    if channels := lessons(task, outcome):
        return learn_array(task.array, model, np.array(channels), calibration)
    if model.response is not None and is_contradicted(task, outcome):
        return ArrayModel(model.channels)
    return model
