"""Quality figures, from the same plans that serve.

A beam's score is its minimum SNR on the true channels, in dB below the full-digital bound. Every
user counts, whether or not the method served them. A seed fixes the groups, so all methods and all
SNRs see the same ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from bscontrol.design.bound import snr_bound
from bscontrol.design.maxmin import design_maxmin
from bscontrol.lab.baselines.alter import alter
from bscontrol.lab.baselines.sdr import sdr_ca, sdr_fd
from bscontrol.lab.quality.air import Air
from bscontrol.lab.quality.scenarios import Scenario
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import ReceiverModel, samples_of
from bscontrol.models import Method
from bscontrol.plans.methods import plan
from bscontrol.plans.paper import sweep_gains
from bscontrol.plans.plan import Outcome, Sweep, Task, run
from hw_drivers.array import Array, Codes, Complexes, Floats
from hw_drivers.sim.channels import paper_channels, user_snrs
from hw_drivers.sim.receiver import Receiver

METHODS: tuple[Method, ...] = get_args(Method)
DESIGNER = "designer, true channel"
ALTER = "ALTER, true channel"
ALTER_ESTIMATED = "ALTER, Algorithm 1's estimates"
SDR_CA = "SDR-CA, true channel"
SDR_CA_ESTIMATED = "SDR-CA, Algorithm 1's estimates"
SDR_FD = "SDR-FD"
RIVALS = (DESIGNER, ALTER, ALTER_ESTIMATED)

# A user's gain estimate does not depend on the others, so large groups are a cheap way to many
# samples. They are needed: the error grows as 1/|α|, and one deep fade sways a mean of a thousand.
GAIN_USERS = 24

_DEEPEST_GAP = 1e10  # a user in an exact null counts as 100 dB down

Tick = Callable[[], object]


@dataclass(frozen=True, slots=True)
class Score:
    scenario: str
    snr_db: float
    method: str
    draws: int
    gap_db: float  # mean
    worst_gap_db: float  # exceeded in 5% of the draws
    min_snr_db: float  # the mean bound less `gap_db`
    probes: float | None  # mean; None for a designer that is handed the channel
    sweeps: float | None  # mean


@dataclass(frozen=True, slots=True)
class GainError:
    """The paper's mean of ||α̂| − |α||/|α|, in percent."""

    elements: int
    snr_db: float
    iq_percent: float
    rssi_percent: float
    best_beam_percent: float


def gap_db(array: Array, channels: Complexes, codes: Codes, bound: float) -> float:
    """How far the beam's weakest user is below a linear SNR."""
    least = float(user_snrs(channels, array.weights(codes)).min())
    return float(10 * np.log10(bound / max(least, bound / _DEEPEST_GAP)))


def designed_snr(array: Array, channels: Complexes) -> float:
    """The weakest user's linear SNR, on a beam that is designed on the true channels."""
    return float(user_snrs(channels, array.weights(design_maxmin(array, channels))).min())


def served_codes(array: Array, outcome: Outcome) -> Codes:
    """After a failed round, the array is as it was switched on."""
    return outcome.chosen.codes if outcome.chosen else np.zeros(array.elements, np.int16)


def score(
    scenario: Scenario,
    methods: Sequence[str],
    draws: int,
    seed: int,
    tick: Tick = lambda: None,
) -> list[Score]:
    """Each method's score over the seed's first `draws` groups. `tick` is called once a group."""
    bounds = np.empty(draws)
    results = np.empty((len(methods), 3, draws))
    for draw in range(draws):
        channels = scenario.channels(np.random.default_rng([seed, draw]))
        trial = _Trial(scenario, channels, (seed, draw))
        bounds[draw] = trial.bound
        for row, method in enumerate(methods):
            results[row, :, draw] = trial.score(method)
        tick()
    mean_bound_db = 10 * np.log10(bounds).mean()
    return [
        Score(
            scenario=scenario.name,
            snr_db=scenario.snr_db,
            method=method,
            draws=draws,
            gap_db=float(gap.mean()),
            worst_gap_db=float(np.quantile(gap, 0.95)),
            min_snr_db=float(mean_bound_db - gap.mean()),
            probes=float(probes.mean()) or None,
            sweeps=float(sweeps.mean()) or None,
        )
        for method, (gap, probes, sweeps) in zip(methods, results, strict=True)
    ]


def gain_error(
    elements: int, snr_db: float, draws: int, seed: int, tick: Tick = lambda: None
) -> GainError:
    """Algorithm 1's error on groups of GAIN_USERS, with B = log₂N."""
    array = Array(elements, (elements - 1).bit_length())
    amplitude = 10 ** (snr_db / 20)
    errors = np.empty((draws, 3))
    for draw in range(draws):
        rng = np.random.default_rng([seed, draw])
        group = paper_channels(array, GAIN_USERS, rng)
        channels = group.channels * amplitude
        from_iq, best_beam = _gains(Air(array, channels, Receiver(iq=True), rng))
        from_rssi, _ = _gains(Air(array, channels, Receiver(), rng))
        estimates = np.array([from_iq, from_rssi, best_beam])
        errors[draw] = np.abs(estimates / (amplitude * group.gains) - 1).mean(axis=1)
        tick()
    return GainError(elements, snr_db, *(100 * errors.mean(axis=0)).tolist())


def _gains(air: Air) -> tuple[Floats, Floats]:
    """The gains that a `subarray` round reports, and those that its best beams alone suggest.

    A round reports none for a user who is too near the noise to serve, but the paper's mean takes
    in everyone. Such a user gets Algorithm 1's estimate from the first sweep.
    """
    task, sweeps = Task(air.array, air.users), []

    def measure(sweep: Sweep) -> Readings:
        sweeps.append(air(sweep))
        return sweeps[-1]

    users = run(plan("subarray", task), measure).users
    first = sweeps[0]
    samples = samples_of(first, [ReceiverModel()] * len(first.users))
    gains = sweep_gains(task, samples)[1]
    for place, user in enumerate(users):
        if user.path_snr_db is not None:
            gains[place] = 10 ** (user.path_snr_db / 20)
    return gains, samples.amplitudes.max(axis=1) / np.sqrt(air.array.elements)


class _Cost(NamedTuple):
    probes: int = 0
    sweeps: int = 0


class _Trial:
    """One group of users."""

    def __init__(self, scenario: Scenario, channels: Complexes, seed: tuple[int, int]) -> None:
        self.array, self.channels, self.seed = scenario.array, channels, seed
        self._receiver = scenario.receiver
        if scenario.against_design:
            self.bound = designed_snr(self.array, channels)
        else:
            self.bound = snr_bound(channels)
        self._rounds: dict[Method, tuple[Outcome, _Cost]] = {}

    def score(self, method: str) -> tuple[float, int, int]:
        """The gap, and the probes and sweeps spent."""
        if method == SDR_FD:
            return float(10 * np.log10(self.bound / sdr_fd(self.channels))), 0, 0
        codes, cost = self._beam(method)
        return gap_db(self.array, self.channels, codes, self.bound), *cost

    def _beam(self, method: str) -> tuple[Codes, _Cost]:
        if method in METHODS:
            outcome, cost = self._round(method)
            return served_codes(self.array, outcome), cost

        known, cost = self.channels, _Cost()
        if method in (ALTER_ESTIMATED, SDR_CA_ESTIMATED):
            outcome, cost = self._round("subarray")
            known = np.array([user.channel for user in outcome.users if user.channel is not None])
            if not len(known):
                return np.zeros(self.array.elements, np.int16), cost
        if method in (SDR_CA, SDR_CA_ESTIMATED):
            return sdr_ca(self.array, known, self._rng()), cost
        designers = {DESIGNER: design_maxmin, ALTER: alter, ALTER_ESTIMATED: alter}
        design: Callable[[Array, Complexes], Codes] = designers[method]
        return design(self.array, known), cost

    def _round(self, method: Method) -> tuple[Outcome, _Cost]:
        if method not in self._rounds:
            air = Air(self.array, self.channels, self._receiver, self._rng())
            outcome = run(plan(method, Task(self.array, air.users)), air)
            self._rounds[method] = outcome, _Cost(air.probes, air.sweeps)
        return self._rounds[method]

    def _rng(self) -> np.random.Generator:
        """The same noise whichever other methods are scored."""
        return np.random.default_rng([*self.seed, 1])
