"""Between a cell's memory and its plans: what a task starts from, and what an outcome leaves."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from bscontrol.design.objective import stack_factors
from bscontrol.estimation.estimate import Estimate
from bscontrol.model.memory import NOWHERE, Memory, Remembered
from bscontrol.model.receiver import ReceiverModel
from bscontrol.model.slot_gains import SlotGains
from bscontrol.plans.fitting import ROUGH
from bscontrol.plans.plan import UNSOUGHT, Task, UserOutcome
from hw_drivers.array import Complexes, Floats


def informed(task: Task, memory: Memory, reuse: bool) -> Task:
    known = memory.known(task.users) if reuse else {}
    speeds = memory.speeds(task.users)
    return replace(task, known=known, speeds=speeds) if known or speeds else task


def remember(
    memory: Memory, task: Task, users: Iterable[UserOutcome], seen_at: float, boot: str | None
) -> None:
    """One who was left out keeps its last channel, which may hold again when it is back."""
    for user in users:
        if user.slot_gains:  # whatever its group's slot gave it, it is heard on its own
            direction = user.angle_deg, user.elevation_deg, user.path_snr_db
            heard = Remembered("served", None, None, user.receiver or ReceiverModel(), seen_at)
            memory.put(
                user.id, heard._replace(direction=direction, boot=boot, slot_gains=user.slot_gains)
            )
            continue
        old = memory.get(user.id)
        if user.reason == UNSOUGHT or (old and old.believed and old.seen_at > seen_at):
            continue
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


def slot_snrs_db(
    gains: Mapping[str, SlotGains], offset_db: Mapping[str, float], deviations: float = 0.0
) -> Floats:
    """Each user's SNR on each slot (K, S), less its offset."""
    amplitudes = np.array([each.bound(deviations) for each in gains.values()])
    offsets = np.array([offset_db.get(user, 0.0) for user in gains])
    return np.asarray(20 * np.log10(np.maximum(amplitudes, 1e-15)) - offsets[:, None])


def best_slot(gains: Mapping[str, SlotGains], offset_db: Mapping[str, float]) -> int:
    """For the weakest user. A slot that was read only once may have been lucky."""
    return int(slot_snrs_db(gains, offset_db, -1).min(axis=0).argmax())


def over_needs(estimates: Mapping[str, Estimate], offset_db: Mapping[str, float]) -> Complexes:
    """Factors (K, r, N) whose SNRs are less each user's offset, as the designer takes them."""
    channels = stack_factors([estimate.factor for estimate in estimates.values()])
    if offset_db:
        offsets = np.array([offset_db.get(user, 0.0) for user in estimates])
        channels *= 10 ** (offsets[:, None, None] / -20)
    return channels
