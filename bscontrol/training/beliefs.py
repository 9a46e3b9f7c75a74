"""What a round believes of each user's channel, by which model, and whom it still doubts."""

import numpy as np

from bscontrol.beams.blind import estimate_blind
from bscontrol.beams.multipath import Estimate, estimate_paths
from bscontrol.beams.samples import LISTED, MISSING, READ, UNLISTED, Samples
from bscontrol.training.screening import NOT_ABOVE_NOISE, Verdicts
from bscontrol.training.survey import Survey

_NOISE_ALLOWANCE = 8.0  # up to this, what a fit leaves over may be a wrong noise setting
_MISFIT = 0.03  # of the signal's power
_GROSS_MISFIT = 0.5
_BLIND_READINGS = 2.5  # per element: with fewer, the blind estimator fits anything
_PROOF_READINGS = 4.5  # per element: with these, it fits every real channel that is clear of noise
POLICY = {"hidden": 3.0, "error": 0.02}


class Beliefs:
    """`by_paths` holds the multipath estimates. `best` has blind ones where those are better."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.by_paths: list[Estimate] = []
        self.best: list[Estimate] = []
        self.blind = False  # whether the blind estimator runs too
        self._misfits: list[bool] = []
        self._readings = 0

    def update(self, only_blind: bool = False) -> None:
        """Estimate from all that is measured, and leave out users whom that shows up."""
        survey = self.survey
        probes, samples = survey.probes, survey.samples
        self._readings = len(probes)
        start = [estimate.paths for estimate in self.by_paths]
        self.best = self.by_paths = estimate_paths(probes, samples, start)
        self._misfits = [self._is_misfit(estimate) for estimate in self.by_paths]
        if any(self._misfits) and survey.listed:
            self._doubt_lists(samples)
        verdicts: Verdicts = {}
        if self.blind:
            verdicts = self._weigh_blind(samples, only_blind)
        for place, estimate in enumerate(self.best):
            if not estimate.power > 0.1:
                verdicts.setdefault(place, ("unreachable", NOT_ABOVE_NOISE))
        if verdicts:
            kept = survey.leave_out(verdicts)
            self.best = [self.best[place] for place in kept]
            self.by_paths = [self.by_paths[place] for place in kept]
            self._misfits = [self._misfits[place] for place in kept]

    @property
    def geometry_fits(self) -> bool:
        """False if paths fail most of the users who are strong enough to tell."""
        clear = [
            misfit
            for misfit, estimate in zip(self._misfits, self.best, strict=True)
            if misfit or estimate.power > _NOISE_ALLOWANCE * len(estimate.channel)
        ]
        return 2 * sum(clear) <= len(clear)

    @property
    def misfits(self) -> list[int]:
        return [place for place, misfit in enumerate(self._misfits) if misfit]

    def can_go_blind(self, further: int = 0) -> bool:
        probes = self.survey.probes
        return len(probes) + further >= _BLIND_READINGS * probes.array.elements

    def doubts(self) -> list[float]:
        """Each relative error, with the paths that could hide in the noise."""
        hidden = POLICY["hidden"] * self.survey.task.array.elements / self._readings
        return [
            estimate.error + (hidden * estimate.noise / estimate.power if estimate.paths else 0.0)
            for estimate in self.best
        ]

    def _is_misfit(self, estimate: Estimate) -> bool:
        excess = (estimate.noise - 1) * len(estimate.channel)
        if estimate.noise > _NOISE_ALLOWANCE:
            return excess > _MISFIT * estimate.power
        return estimate.noise > 2 and excess > _GROSS_MISFIT * estimate.power

    def _doubt_lists(self, samples: Samples) -> None:
        """A report that lost most readings looks like a list of the best few. Only the fit tells."""
        for place in self.misfits:
            if samples.habits[place, LISTED]:
                own = samples.of([place])
                own.kinds[own.kinds == UNLISTED] = MISSING
                (estimate,) = estimate_paths(self.survey.probes, own)
                if not self._is_misfit(estimate) and (own.kinds == READ).sum() >= 8:
                    samples.kinds[place], samples.habits[place, LISTED] = own.kinds[0], 0
                    self.by_paths[place], self._misfits[place] = estimate, False

    def _weigh_blind(self, samples: Samples, only_blind: bool) -> Verdicts:
        elements, verdicts = self.survey.task.array.elements, Verdicts()
        read = samples.kinds == READ
        levels = np.median(samples.amplitudes**2 * read, axis=1)
        self.best = list(self.by_paths)
        for place, free in enumerate(estimate_blind(self.survey.probes, samples)):
            fitted = self.by_paths[place]
            lacking = max(fitted.noise - free.noise, 0.0) * elements
            share = lacking / (fitted.power + lacking + 1e-200)
            if free.error < 0.5:
                self._misfits[place] = share > _MISFIT + free.error
            if free.error < fitted.error + share or (only_blind and free.error < 0.5):
                paths = None if self._misfits[place] else fitted.paths
                self.best[place] = free._replace(paths=paths)
            elif read[place].sum() >= _PROOF_READINGS * elements and min(
                free.noise, fitted.noise
            ) > max(0.4 * levels[place], 2 * _NOISE_ALLOWANCE):
                verdicts[place] = (
                    "suspect",
                    "no channel could give these readings: they may lag the beams, or be of "
                    "another signal; run `bscontrol doctor`",
                )
        return verdicts
