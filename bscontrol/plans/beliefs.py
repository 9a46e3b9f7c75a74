"""What a round believes of each user's channel, by which model, and whom it still doubts."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from bscontrol.estimation.blind import estimate_blind
from bscontrol.estimation.paths import Estimate, estimate_paths
from bscontrol.estimation.samples import LISTED, MISSING, READ, ROUNDING, UNLISTED, Samples
from bscontrol.plans.quirks import drop_wild
from bscontrol.plans.screening import NOT_ABOVE_NOISE, Verdicts
from bscontrol.plans.survey import Survey
from bscontrol.probing.probes import Probes
from hw_drivers.array import Array

_TOLERATED_ERROR = 0.04  # of a channel's power
_HIDDEN = 3.0  # the power of the paths that P probes miss, in noise powers over P
_NOISE_ALLOWANCE = 8.0  # up to this, what a fit leaves over may be a wrong noise setting
_LOUD = 100.0  # and from this it cannot be
_NOISY = 3.0  # from this, it is worth asking whether the readings scatter
_SCATTER_TESTS = 2  # the first beam may miss a user
_ROOM_TO_REPEAT = 18  # spare probes
_MISFIT = 0.03  # of the signal's power
_GROSS_MISFIT = 0.5
_FAILED = 0.5  # a relative error from which an estimate says little
_RESTARTS = 6
_LARGE_JOB = 1_000_000  # users × elements × probes
_LEAST_SNR = 0.1  # of the best beam
_BLIND_READINGS = 2.5  # per element: with fewer, the blind estimator fits anything
_PROOF_READINGS = 4.5  # per element: with these, it fits every real channel that is clear of noise

_NO_CHANNEL = (
    "no channel could give these readings: they may lag the beams, be of another signal, or hold a "
    "marker such as 0 dBm; run `bscontrol doctor`"
)


class Beliefs:
    """Each list follows the survey's users. `best` has blind estimates where those are better."""

    def __init__(self, survey: Survey, only_blind: bool = False) -> None:
        self.survey = survey
        self.by_paths: list[Estimate] = []
        self.best: list[Estimate] = []
        self.misfits: list[bool] = []  # whether paths fail to describe the user
        self.geometry_fits = True  # False if they fail most users who are strong enough to tell
        self.blind = only_blind  # whether the blind estimator runs too
        self.scatter_tests = _SCATTER_TESTS  # that are left
        self._only_blind = only_blind
        self._first_misfits: tuple[Sequence[str], list[bool]] = (), []

    def update(self, places: Sequence[int] | None = None) -> None:
        """Estimate these users anew, or all, and leave out those whom that shows up."""
        probes, samples = self.survey.probes, self.survey.samples
        if not self.by_paths:
            self.by_paths = estimate_paths(probes, samples, None, self._restarts())
            self.best = self.by_paths.copy()
            self.misfits = [_is_misfit(probes, estimate) for estimate in self.best]
            self._first_misfits = self.survey.users, self.misfits.copy()
        elif places is not None and (self.geometry_fits or not (self.blind and self._is_large())):
            # Once the blind estimator has taken over, more paths are not worth the search.
            self._refit([place for place in places if self.best[place] is self.by_paths[place]])
        if any(self.misfits):
            odd = [place for place, misfit in enumerate(self.misfits) if misfit]
            self._refit([place for place in odd if drop_wild(probes, samples, place)])
        if any(self.misfits) and self.survey.listed:
            self._doubt_lists(samples)
        self._judge_geometry()
        verdicts = self._weigh_blind(places or range(len(self.best))) if self.blind else {}
        for place, estimate in enumerate(self.best):
            if not estimate.power > _LEAST_SNR:
                loud = estimate.noise > _LOUD  # far from quiet, yet no beam explains it
                verdicts.setdefault(
                    place, ("suspect", _NO_CHANNEL) if loud else ("unreachable", NOT_ABOVE_NOISE)
                )
        if verdicts:
            self.leave_out(verdicts)

    def allow_scatter(self, scatters: dict[int, float]) -> None:
        """Estimate these users anew, with this much variance in an amplitude over its square."""
        for place, scatter in scatters.items():
            self.survey.habits[place, ROUNDING] = scatter
        self._refit([*scatters])
        if scatters or self.blind:  # a verdict may have been waiting for this
            self.update([])

    def may_scatter(self) -> bool:
        """Whether a doubted user's readings could be unsteady, and there are probes to find out."""
        first = self.scatter_tests == _SCATTER_TESTS  # many paths can fit scatter, as a misfit
        rows = zip(self.best, self.misfits, strict=True)
        odd = [estimate.noise > _NOISY or (first and misfit) for estimate, misfit in rows]
        if not any(odd) or not self._can_repeat():
            return False
        return any(doubt > 1 for doubt in compress(self.doubts(), odd))

    def forget(self, places: list[int], before: int) -> None:
        """Estimate these users without their readings of the first `before` probes."""
        self.survey.samples.kinds[places, :before] = MISSING
        self.survey.samples.amplitudes[places, :before] = 0.0
        self.update(places)

    def leave_out(self, verdicts: Verdicts) -> list[int]:
        """Drop users, here and from the survey. Returns the old places of those who stay."""
        kept = self.survey.leave_out(verdicts)
        self.best = [self.best[place] for place in kept]
        self.by_paths = [self.by_paths[place] for place in kept]
        self.misfits = [self.misfits[place] for place in kept]
        return kept

    def can_go_blind(self, further: int = 0) -> bool:
        """Whether these probes, and `further` random ones, pin down a whole channel vector."""
        probes = self.survey.probes
        elements = probes.array.elements
        telling = probes.broad + min(len(probes) - probes.broad, elements) + further
        return telling >= _BLIND_READINGS * elements

    def doubts(self) -> list[float]:
        """Each user's relative error over what is tolerated, with the paths that noise could hide.

        The worst of many errors sets the minimum SNR, so less is tolerated in a larger group.
        """
        hidden = _HIDDEN * self.survey.task.array.elements / self.survey.probed
        tolerated = _TOLERATED_ERROR * min(max(len(self.best) / 3, 1), 4) ** -0.4
        return [
            math.inf
            if misfit and not self.blind
            else (error + (hidden * noise / power if paths else 0.0)) / tolerated
            for misfit, (_, paths, power, error, noise) in zip(self.misfits, self.best, strict=True)
        ]

    def _can_repeat(self) -> bool:
        survey = self.survey
        return self.scatter_tests > 0 and survey.spare >= _ROOM_TO_REPEAT and not survey.listed

    def _can_accuse(self, place: int) -> bool:
        """Not if scatter is yet to be tested, nor if paths fitted before the user's level moved."""
        users, misfits = self._first_misfits
        return misfits[users.index(self.survey.users[place])] and not self._can_repeat()

    def _is_large(self) -> bool:
        survey = self.survey
        return len(survey.users) * survey.task.array.elements * survey.probed > _LARGE_JOB

    def _restarts(self) -> int:
        """When no more probes can be had, search harder."""
        return _RESTARTS if self.survey.spare < 8 and not self._is_large() else 0

    def _refit(self, places: list[int]) -> None:
        if not places:
            return
        start = [self.by_paths[place].paths for place in places]
        samples = self.survey.samples.of(places)
        estimates = estimate_paths(self.survey.probes, samples, start, self._restarts())
        for place, estimate in zip(places, estimates, strict=True):
            self.by_paths[place] = self.best[place] = estimate
            self.misfits[place] = _is_misfit(self.survey.probes, estimate)

    def _judge_geometry(self) -> None:
        against = sum(self.misfits)
        strong = _NOISE_ALLOWANCE * self.survey.task.array.elements
        self.geometry_fits = not against or against <= sum(
            not misfit and estimate.power > strong
            for misfit, estimate in zip(self.misfits, self.best, strict=True)
        )

    def _doubt_lists(self, samples: Samples) -> None:
        """A report that lost most readings can look like a list of the best few. The fit tells."""
        for place, misfit in enumerate(self.misfits):
            if misfit and samples.habits[place, LISTED] >= 6:
                own = samples.of([place])
                own.kinds[own.kinds == UNLISTED] = MISSING
                (estimate,) = estimate_paths(self.survey.probes, own)
                if not _is_misfit(self.survey.probes, estimate):
                    samples.kinds[place], samples.habits[place, LISTED] = own.kinds[0], 0
                    self.by_paths[place] = self.best[place] = estimate
                    self.misfits[place] = False

    def _weigh_blind(self, places: Sequence[int]) -> Verdicts:
        """Take each blind estimate that beats the paths. Returns the users whom neither fits."""
        array, samples = self.survey.task.array, self.survey.samples.of([*places])
        elements = array.elements
        verdicts: Verdicts = {}
        for row, free in enumerate(estimate_blind(self.survey.probes, samples)):
            place = places[row]
            fitted = self.by_paths[place]
            lacking = max(fitted.noise - free.noise, 0.0) * elements
            share = lacking / (fitted.power + lacking + 1e-200)
            if free.error < _FAILED:
                self.misfits[place] = share > _MISFIT + free.error or _is_diffuse(array, fitted)
            preferred = self._only_blind or self.misfits[place] or not self.geometry_fits
            if free.error < _FAILED and (preferred or free.error < fitted.error + share):
                described = self.geometry_fits and not self.misfits[place]
                self.best[place] = free._replace(paths=fitted.paths if described else None)
            elif self._can_accuse(place) and _is_impossible(
                samples, row, elements, min(free.noise, fitted.noise)
            ):
                verdicts[place] = "suspect", _NO_CHANNEL
        self._judge_geometry()
        return verdicts


def _is_impossible(samples: Samples, row: int, elements: int, unexplained: float) -> bool:
    powers = samples.amplitudes[row, samples.kinds[row] == READ] ** 2
    if len(powers) < _PROOF_READINGS * elements:
        return False
    return unexplained > max(0.4 * float(np.median(powers)), 2 * _NOISE_ALLOWANCE)


def _is_misfit(probes: Probes, estimate: Estimate) -> bool:
    """Whether paths leave too much unexplained, or explain it only by their number."""
    paths, elements = estimate.paths, probes.array.elements
    if estimate.noise > 2 and probes.compares_phases:
        allowed = _MISFIT if estimate.noise > _NOISE_ALLOWANCE else _GROSS_MISFIT
        if (estimate.noise - 1) * elements > allowed * estimate.power:
            return True
    many = (6 if elements > 12 else 4) if probes.compares_phases else 1
    return paths is not None and len(paths.table) >= many and _is_diffuse(probes.array, estimate)


def _is_diffuse(array: Array, estimate: Estimate) -> bool:
    """Whether no direction stands out much more than the best of a random vector's would.

    Enough paths can mimic any channel, so a good fit alone does not bear the geometry out.
    """
    paths, elements = estimate.paths, array.elements
    if paths is None or not len(paths.table) or elements < 8:
        return False
    waves = array.steering(paths.across, paths.up)
    strongest = np.abs(waves.conj() @ (paths.gains @ waves)).max() ** 2 / elements
    power = estimate.power + max(estimate.noise - _NOISE_ALLOWANCE, 0) * elements
    return bool(strongest < power * min(2 * (math.log(elements) + 1.5) / elements, 0.55))
