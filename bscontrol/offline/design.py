"""A beam from given data, with no probing: angles, channels, or logged readings of any probes.

Nothing is checked over the air, so every SNR in the outcome is a prediction.
"""

import math
from collections.abc import Sequence
from operator import is_not
from typing import NamedTuple

import numpy as np

from bscontrol.estimation.paths import Estimate
from bscontrol.estimation.samples import Samples
from bscontrol.offline.users import Given, check_user, checked_probes, known_channel, readings_of
from bscontrol.plans.beliefs import Beliefs
from bscontrol.plans.methods import validate
from bscontrol.plans.paper import (
    beams_are_narrow,
    single_paths,
    subarray_beam,
    sweep_gains,
)
from bscontrol.plans.plan import Outcome, Readings, Task, TaskError, UserOutcome
from bscontrol.plans.proposals import channels_of, conclude, design_beam, nobody_served, propose
from bscontrol.plans.screening import screen_at_one_look
from bscontrol.plans.survey import Survey, need_of
from bscontrol.probing.codebook import Indices, dft_codebook
from bscontrol.probing.probes import Probes
from hw_drivers.array import Array, Codes, Complexes, Floats

_SAME_BEAM = 0.85  # the likeness of a codeword to itself quantized to two bits is 0.9


class _Found(NamedTuple):
    """The users' estimates by each model."""

    single_paths: list[Estimate]  # the paper's; lacking for readings without the codebook
    by_paths: list[Estimate]
    best: list[Estimate]
    geometry_fits: bool


def design_offline(
    array: Array,
    users: Sequence[Given],
    method: str = "auto",
    probes: Floats | None = None,
    response: Complexes | None = None,
    coherent_beams: int | None = None,
) -> Outcome:
    """The beam for these users. `probes` (P, N) are the phases, in radians, that they read."""
    names = tuple(user.id for user in users)
    task = Task(array, names, {user.id: user.offset_db for user in users}, response=response)
    validate(method, task)
    if len(set(names)) < len(names):
        raise TaskError("every user needs an id of its own")
    phases = checked_probes(array, probes)
    for user in users:
        check_user(array, user, len(phases))
    measured = [user for user in users if user.rssi_dbm is not None]
    swept = Probes(array, np.exp(1j * phases) / math.sqrt(array.elements), response)
    survey = Survey(task, swept, readings_of(measured, len(phases), coherent_beams), 0)
    survey.everyone = names
    return _design(method, survey, [user for user in users if user.rssi_dbm is None])


def redesign(method: str, task: Task, sweeps: Sequence[tuple[Codes, Readings]]) -> Outcome:
    """What a method makes of all the sweeps of a recorded round."""
    validate(method, task)
    if not sweeps:
        raise TaskError("the round has no sweeps to design from")
    beams, readings = sweeps[0]
    survey = Survey(task, Probes(task.array, task.array.weights(beams), task.response), readings, 0)
    for beams, readings in sweeps[1:]:
        survey.record(beams, readings)
    return _design(method, survey, [])


def _design(method: str, survey: Survey, known: Sequence[Given]) -> Outcome:
    """`survey` holds the users who are given by readings, and `known` the others."""
    task = survey.task
    survey.leave_out(screen_at_one_look(survey))
    found = _estimate(method, survey) if survey.users else _Found([], [], [], True)
    for user in known:
        exact, single_path = known_channel(task, user)
        if not exact.power > 0:
            reason = "its channel is zero, so no beam reaches it"
            survey.left_out[user.id] = UserOutcome(user.id, "unreachable", reason)
            continue
        survey.users += (user.id,)
        survey.needs.append(need_of(task, user.id))
        found.single_paths.append(single_path)
        found.by_paths.append(exact)
        found.best.append(exact)
    if not survey.users:
        return nobody_served(survey, found.geometry_fits)

    beams = {}
    if method in ("auto", "subarray") and len(found.single_paths) == len(survey.users):
        gains, _, across, up = np.array([e.paths.table[0] for e in found.single_paths if e.paths]).T
        try:
            beams["subarray"] = subarray_beam(survey, across, up, gains)
        except TaskError:
            if method == "subarray":
                raise
    if method in ("auto", "multipath"):
        beams["multipath"] = design_beam(survey, found.by_paths, channels_of(found.by_paths))
    channels = channels_of(found.best)
    if method == "blind" or (method == "auto" and any(map(is_not, found.best, found.by_paths))):
        beams["blind"] = design_beam(survey, found.best, channels)
    return conclude(survey, found.best, propose(task.array, beams, channels), found.geometry_fits)


def _estimate(method: str, survey: Survey) -> _Found:
    task, elements = survey.task, survey.task.array.elements
    columns = _codeword_columns(survey) if method in ("auto", "subarray") else None
    beliefs = Beliefs(survey, only_blind=method == "blind")
    if method == "subarray" and columns is None:
        raise TaskError(
            f"subarray needs a sweep of the {elements} beams of the DFT codebook, and these probes "
            "lack some: use auto or multipath, which take any probes"
        )
    if method == "blind" and not beliefs.can_go_blind():
        raise TaskError(
            f"blind needs about {4 * elements} varied probes on {elements} elements, and these "
            f"{len(survey.probes)} are too few: log more beams with random phases, or use auto"
        )
    if method != "subarray":
        beliefs.blind = method != "multipath" and beliefs.can_go_blind()
        beliefs.update()

    paths = []
    if columns is not None and survey.users:
        swept = _select(survey.samples, columns)
        best, gains = sweep_gains(task, swept)
        paths = single_paths(task, best, gains)
        if method == "subarray":
            return _Found(paths, [], list(paths), beams_are_narrow(task.array, swept, gains))
    return _Found(paths, list(beliefs.by_paths), list(beliefs.best), beliefs.geometry_fits)


def _codeword_columns(survey: Survey) -> Indices | None:
    """Which probe is each codeword, whatever its common phase. None unless all are there."""
    task, weights = survey.task, survey.probes.weights
    codewords = Probes(
        task.array, task.array.weights(dft_codebook(task.array, task.response)), task.response
    )
    likeness = np.abs(codewords.weights.conj() @ weights.T) / np.vdot(weights[0], weights[0]).real
    columns = np.round(likeness, 3).argmax(axis=1)
    return columns if likeness.max(axis=1).min() > _SAME_BEAM else None


def _select(samples: Samples, columns: Indices) -> Samples:
    """Some probes' samples. Their IQ is kept only if they all share a run."""
    together = len(set(np.searchsorted(samples.runs, columns, "right").tolist())) == 1
    return Samples(
        samples.amplitudes.take(columns, axis=1),
        samples.kinds.take(columns, axis=1),
        samples.habits,
        np.array([0, len(columns)]),
        samples.phases[:, columns] if together and samples.phases is not None else None,
    )
