"""What a method is: a generator that yields sweeps, is sent readings, and returns its outcome.

One plan serves a live cell, an evaluation and a replay alike. A plan is deterministic: the
same task and readings give the same sweeps and the same beam.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from bscontrol.estimation.paths import Paths
from hw_drivers.array import Array, Codes, Complexes, Flags, Floats

UserStatus = Literal["served", "silent", "unreachable", "suspect"]

ResultT = TypeVar("ResultT")


class TaskError(ValueError):
    """The task cannot be done as asked. The message says what to change."""


@dataclass(frozen=True, slots=True)
class Task:
    array: Array
    users: tuple[str, ...] | None = None  # None: everyone who reports on the first sweep
    offset_db: Mapping[str, float] = field(default_factory=dict)  # extra SNR that a user needs
    max_probes: int | None = None  # None: the method's own budget
    response: Complexes | None = None  # calibration (N,): element n radiates response[n]·f[n]
    phase_factor_bits: int = 4  # the paper's M; the array's bits if those are fewer
    max_iterations: int = 30  # the paper's I_max
    gain_samples: int = 4000  # the paper's Q


@dataclass(frozen=True, slots=True)
class Sweep:
    beams: Codes  # (P, N). Never written to again, so a driver may recognise it by identity
    users: tuple[str, ...] | None  # whose reports to wait for; None: anyone's
    purpose: str  # one word for the record, such as "search", "refine" or "check"


@dataclass(frozen=True, slots=True)
class Readings:
    """What K users measured on the P beams of a sweep. A silent user has a row of NaN."""

    users: tuple[str, ...]  # as in the sweep; if it named none, whoever reported, sorted
    rssi_dbm: Floats  # (K, P), noise included; NaN where not measured
    floored: Flags  # (K, P); the true power is the reading or less
    noise_dbm: Floats  # (K,)
    iq: Complexes | None = None  # (K, P) in √mW; NaN where there is none
    coherent_beams: int | None = None  # IQ shares a phase only in each run of this many beams
    capped: Flags | None = None  # (K, P); the true power is the reading or more
    samples: Floats | None = None  # (K,): how many each reading averages; NaN if not stated


@dataclass(frozen=True, slots=True)
class UserOutcome:
    id: str
    status: UserStatus
    reason: str | None = None  # why the user is left out, and what to look at
    angle_deg: float | None = None  # of the strongest path
    elevation_deg: float | None = None  # on a planar array
    path_snr_db: float | None = None
    predicted_snr_db: float | None = None
    measured_snr_db: float | None = None  # noise removed; None if the check went unreported
    channel: Complexes | None = None  # (N,), scaled so that |hᴴf|² is the SNR of programmed f
    paths: Paths | None = None  # the plane waves that make up the channel, where it fits some


@dataclass(frozen=True, slots=True)
class Candidate:
    method: str
    codes: Codes
    min_snr_db: float


@dataclass(frozen=True, slots=True)
class Outcome:
    """Every number is finite. Minima and the bound are of SNR less each user's `offset_db`."""

    users: tuple[UserOutcome, ...]
    chosen: Candidate | None = None  # None: no user is left
    candidates: tuple[Candidate, ...] = ()
    limiting_user: str | None = None
    bound_snr_db: float | None = None
    geometry_fits: bool = True  # False: the readings contradict the array as described
    design_seconds: float = 0.0  # the share of the plan's own time that went into design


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
