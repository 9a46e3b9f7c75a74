"""Between a cell's memory and its plans: what a task starts from, and what an outcome leaves."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from bscontrol.design.objective import stack_factors
from bscontrol.estimation.estimate import Estimate
from bscontrol.model.memory import NOWHERE, Memory, Remembered
from bscontrol.model.receiver import ReceiverModel
from bscontrol.plans.fitting import ROUGH
from bscontrol.plans.plan import Task, UserOutcome
from hw_drivers.array import Complexes


def informed(task: Task, memory: Memory, reuse: bool) -> Task:
    known = memory.known(task.users) if reuse else {}
    speeds = memory.speeds(task.users)
    return replace(task, known=known, speeds=speeds) if known or speeds else task


def remember(
    memory: Memory, task: Task, users: Iterable[UserOutcome], seen_at: float, boot: str | None
) -> None:
    """One who was left out keeps its last channel, which may hold again when it is back."""
    for user in users:
        old = memory.get(user.id)
        if old and user.estimate is None:
            memory.put(user.id, old._replace(status=user.status, reason=user.reason))
            continue
        estimate = user.estimate
        if estimate and not estimate.probes:  # the paper's one path, which is assumed, not fitted
            estimate = estimate._replace(error=max(estimate.error, ROUGH))
        direction = user.angle_deg, user.elevation_deg, user.path_snr_db
        entry = Remembered(
            user.status,
            user.reason,
            estimate,
            user.receiver or ReceiverModel(),
            seen_at,
            direction if task.true_angles else NOWHERE,
            old.speed if old and user.speed is None else user.speed,
            task.response,
            boot,
        )
        memory.put(user.id, entry)


def over_needs(estimates: Mapping[str, Estimate], offset_db: Mapping[str, float]) -> Complexes:
    """Factors (K, r, N) whose SNRs are less each user's offset, as the designer takes them."""
    channels = stack_factors([estimate.factor for estimate in estimates.values()])
    if offset_db:
        offsets = np.array([offset_db.get(user, 0.0) for user in estimates])
        channels *= 10 ** (offsets[:, None, None] / -20)
    return channels
