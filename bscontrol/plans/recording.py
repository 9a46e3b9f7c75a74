"""A round as it was measured: enough to run its plan again."""

from dataclasses import field

from bscontrol.model.readings import Readings
from bscontrol.plans.plan import Sweep, Task
from hw_drivers.record import record


@record
class Recording:
    task: Task
    steps: list[tuple[Sweep, Readings]] = field(default_factory=list)

    @property
    def probes(self) -> int:
        return sum(len(sweep.beams) for sweep, _ in self.steps)

    @property
    def nbytes(self) -> int:
        """About how much memory the arrays take."""
        task = self.task
        start = sum(known.estimate.factor.nbytes for known in task.known.values())
        start += 0 if task.typical is None else task.typical.nbytes
        return start + sum(
            sweep.beams.nbytes + 4 * seen.rssi_dbm.nbytes for sweep, seen in self.steps
        )
