"""What a method is: a generator that yields sweeps, is sent readings, and returns its outcome.

One plan serves a live cell, an evaluation and a replay alike. A plan is deterministic: the
same task and readings give the same sweeps and the same beam.
"""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import field
from typing import Generic, Literal, TypeVar

from bscontrol.estimation.estimate import Estimate
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import ReceiverModel
from bscontrol.model.slot_gains import SlotGains
from bscontrol.model.user import Known
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Array, Codes, Complexes
from hw_drivers.record import record

UserStatus = Literal["served", "silent", "unreachable", "suspect"]

ASK_THE_DOCTOR = "; run `bscontrol doctor`"  # ends a reason, except in the doctor's own findings
UNSOUGHT = "too few probes were left to find its channel: raise deadline_ms or max_probes"

ResultT = TypeVar("ResultT")


class TaskError(ValueError):
    """The task cannot be done as asked. The message says what to change."""


@record
class Task:
    array: Array
    users: tuple[str, ...] | None = None  # None: everyone who reports on the first sweep
    offset_db: Mapping[str, float] = field(default_factory=dict)  # extra SNR that a user needs
    max_probes: int | None = None  # None: the method's own budget
    response: Complexes | None = None  # calibration (N,): element n radiates response[n]·f[n]
    phase_factor_bits: int = 4  # the paper's M; the array's bits if those are fewer
    max_iterations: int = 30  # the paper's I_max
    gain_samples: int = 4000  # the paper's Q
    fixed: Codes | None = None  # a board's only beams (S, N); (S, 0) if their codes are unknown
    known: Mapping[str, Known] = field(default_factory=dict)  # to start from, in place of a sweep
    speeds: Mapping[str, float] = field(default_factory=dict)  # beamwidths a second, where known
    beam_ms: float = 0.0  # how long a probe takes
    deadline_ms: float | None = None  # from the plan's start, as `Readings.elapsed_ms` counts
    typical: Complexes | None = None  # (M, N): channels like those of an irregular array's users
    true_angles: bool = True  # False: `response` is known only up to a steering of the array


@record
class Sweep:
    beams: Codes  # (P, N). Never written to again, so a driver may recognise it by identity
    users: tuple[str, ...] | None  # whose reports to wait for; None: anyone's
    purpose: str  # one word for the record, such as "search", "refine" or "check"
    quick: bool = False  # on a small problem, the plan's next step takes about a millisecond
    slots: Indices | None = None  # (P,): on a fixed codebook, which of its beams these are
    slowest_beam_ms: float = math.inf  # on an untimed board: if it is slower, plan anew
    meanwhile: Callable[[], object] | None = None  # does part of the next step ahead, if called


@record
class UserOutcome:
    id: str
    status: UserStatus
    reason: str | None = None  # why the user is left out, and what to look at
    angle_deg: float | None = None  # of the strongest path
    elevation_deg: float | None = None  # on a planar array
    path_snr_db: float | None = None
    predicted_snr_db: float | None = None
    measured_snr_db: float | None = None  # noise removed; None if the check went unreported
    estimate: Estimate | None = None  # for a user whom the beam was designed for
    receiver: ReceiverModel | None = None
    speed: float | None = None  # beamwidths a second, if the round saw it move or stand still
    cost_db: float | None = None  # what the group's minimum would gain without this user
    warning: str | None = None  # why a served user's figures are in doubt
    slot_gains: SlotGains | None = None  # on a fixed codebook, in place of `estimate`

    @property
    def channel(self) -> Complexes | None:
        """The strongest part of the estimate (N,), which on a narrow band is all of it."""
        return None if self.estimate is None else self.estimate.factor[0]


@record
class Candidate:
    method: str
    codes: Codes
    min_snr_db: float
    slot: int | None = None  # in a fixed codebook


@record
class Outcome:
    """Every number is finite. Minima and the bound are of SNR less each user's `offset_db`."""

    users: tuple[UserOutcome, ...]
    chosen: Candidate | None = None  # None: no user is left
    candidates: tuple[Candidate, ...] = ()
    limiting_user: str | None = None
    bound_snr_db: float | None = None
    geometry_fits: bool = True  # False: the readings contradict the array as described
    design_seconds: float = 0.0  # the share of the plan's own time that went into design


class Once(Generic[ResultT]):
    """Work that is done at its first call, so that it can be called ahead of need."""

    def __init__(self, work: Callable[[], ResultT]) -> None:
        self._work = work
        self._results: list[ResultT] = []

    def __call__(self) -> ResultT:
        if not self._results:
            self._results.append(self._work())
        return self._results[0]


Plan = Generator[Sweep, Readings, ResultT]


def run(plan: Plan[ResultT], measure: Callable[[Sweep], Readings]) -> ResultT:
    """Drive a plan to its end."""
    try:
        sweep = next(plan)
        while True:
            sweep = plan.send(measure(sweep))
    except StopIteration as end:
        result: ResultT = end.value
        return result
