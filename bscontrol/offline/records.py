"""Recorded rounds as documents, and running one again."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bscontrol.control import documents
from bscontrol.estimation.estimate import Estimate, Paths
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import ReceiverModel
from bscontrol.model.user import Known
from bscontrol.models import (
    Method,
    RecordedReport,
    RecordedSweep,
    RecordedTask,
    RecordedUser,
    Replay,
    Round,
    RoundRecord,
)
from bscontrol.offline.design import redesign
from bscontrol.plans import methods
from bscontrol.plans.fixed_codebook.round import choose_from
from bscontrol.plans.fixed_codebook.survey import sweep_of
from bscontrol.plans.plan import Outcome, Sweep, Task, TaskError, run
from bscontrol.plans.recording import Recording
from hw_drivers.array import Array, Complexes


class _UnrecordedSweepError(Exception):
    pass


def describe(summary: Round, recording: Recording) -> dict[str, object]:
    """A RoundRecord whose long lists are iterators: whole, the largest would take a gigabyte."""
    return dict(summary) | {
        "task": _task(recording.task),
        "sweeps": (
            {
                "purpose": sweep.purpose,
                "beams": (beam.tolist() for beam in sweep.beams),
                "coherent_beams": readings.coherent_beams,
                "reports": _reports(readings),
            }
            | ({} if sweep.slots is None else {"slots": sweep.slots.tolist()})
            | ({} if readings.elapsed_ms is None else {"elapsed_ms": readings.elapsed_ms})
            for sweep, readings in recording.steps
        ),
    }


def replay(record: RoundRecord, method: Method | None = None) -> Replay:
    """The round's own method follows its steps if it can. Otherwise all readings make the beam."""
    recording = _recording(record)
    retraced = _retrace(record.method, recording) if method in (None, record.method) else None
    outcome = retraced or _from_all_readings(method or record.method, recording)
    design = documents.design(recording.task.array, outcome)
    return Replay(**dict(design), retraced=retraced is not None)


def _from_all_readings(method: Method, recording: Recording) -> Outcome:
    if recording.task.fixed is not None:
        return choose_from(method, recording.task, recording.steps)
    steps = [(sweep.beams, readings) for sweep, readings in recording.steps]
    return redesign(method, recording.task, steps)


def _retrace(method: Method, recording: Recording) -> Outcome | None:
    """None if the plan asks for other probes, or fewer, as that of another release may."""
    steps = iter(recording.steps)

    def recall(sweep: Sweep) -> Readings:
        step = next(steps, None)
        if step is None or not np.array_equal(step[0].beams, sweep.beams):
            raise _UnrecordedSweepError
        if sweep.slots is not None and sweep.slots.tolist() != np.asarray(step[0].slots).tolist():
            raise _UnrecordedSweepError
        if sweep.users not in (None, step[1].users):
            raise _UnrecordedSweepError
        return step[1]

    try:
        outcome = run(methods.plan(method, recording.task), recall)
    except (_UnrecordedSweepError, TaskError):
        return None
    return outcome if next(steps, None) is None else None


def _task(task: Task) -> dict[str, object]:
    fields = RecordedTask(
        array=documents.array_info(task.array),
        users=None if task.users is None else list(task.users),
        offset_db=dict(task.offset_db),
        max_probes=task.max_probes,
        response=None if task.response is None else documents.pairs(task.response),
        phase_factor_bits=task.phase_factor_bits,
        max_iterations=task.max_iterations,
        gain_samples=task.gain_samples,
        fixed=None if task.fixed is None else task.fixed.tolist(),
        beam_ms=task.beam_ms or None,
        deadline_ms=task.deadline_ms,
        true_angles=None if task.true_angles else False,
        speeds=dict(task.speeds) or None,
    ).model_dump()
    if task.known:
        fields["known"] = (_user(user, known) for user, known in task.known.items())
    if task.typical is not None:
        fields["typical"] = map(documents.pairs, task.typical)
    return fields


def _user(user: str, known: Known) -> dict[str, object]:
    estimate, receiver = known.estimate, known.receiver._asdict()
    return {
        "user": user,
        **estimate._asdict(),
        "factor": map(documents.pairs, estimate.factor),
        "paths": estimate.paths and estimate.paths.table.tolist(),
        "receiver": {name: value for name, value in receiver.items() if math.isfinite(value)},
        "age_ms": known.age_ms,
    }


def _known(array: Array, user: RecordedUser) -> Known:
    paths = None if user.paths is None else Paths(np.array(user.paths, np.float64).reshape(-1, 4))
    figures = user.model_dump(include=set(Estimate._fields[2:]))
    estimate = Estimate(_vectors(array, user.factor), paths, **figures)
    return Known(estimate, ReceiverModel(**user.receiver.model_dump()), user.age_ms)


def _vectors(array: Array, rows: list[list[list[float]]]) -> Complexes:
    if {len(row) for row in rows} != {array.elements}:
        raise TaskError(f"the record's remembered channels are not of {array.elements} elements")
    return np.array([documents.complexes(row) for row in rows])


def _reports(readings: Readings) -> Iterator[RecordedReport]:
    for row, user in enumerate(readings.users):
        iq = None if readings.iq is None else readings.iq[row].tolist()
        capped = [] if readings.capped is None else np.flatnonzero(readings.capped[row]).tolist()
        samples = np.nan if readings.samples is None else readings.samples[row]
        yield RecordedReport.model_construct(
            user=user,
            rssi_dbm=[dbm if dbm == dbm else None for dbm in readings.rssi_dbm[row].tolist()],
            floored=np.flatnonzero(readings.floored[row]).tolist(),
            iq=iq and [[z.real, z.imag] if z == z else None for z in iq],
            noise_dbm=float(readings.noise_dbm[row]),
            capped=capped or None,
            samples=None if np.isnan(samples) else int(samples),
        )


def _recording(record: RoundRecord) -> Recording:
    recorded = record.task
    array = documents.array_of(recorded.array)
    if recorded.response is not None and len(recorded.response) != array.elements:
        raise TaskError(f"the record's calibration is not of {array.elements} elements")
    task = Task(
        array,
        None if recorded.users is None else tuple(recorded.users),
        recorded.offset_db,
        recorded.max_probes,
        None if recorded.response is None else documents.complexes(recorded.response),
        recorded.phase_factor_bits,
        recorded.max_iterations,
        recorded.gain_samples,
        known={user.user: _known(array, user) for user in recorded.known or ()},
        speeds=recorded.speeds or {},
        beam_ms=recorded.beam_ms or 0.0,
        deadline_ms=recorded.deadline_ms,
        typical=None if recorded.typical is None else _vectors(array, recorded.typical),
        true_angles=recorded.true_angles is not False,
    )
    if fixed := recorded.fixed:
        codes = array.check(fixed) if any(fixed) else np.empty((len(fixed), 0), np.int16)
        task = replace(task, fixed=codes)
    return Recording(task, [_step(task, sweep) for sweep in record.sweeps])


def _sent(task: Task, sweep: RecordedSweep) -> Sweep:
    users = tuple(report.user for report in sweep.reports)
    if task.fixed is None:
        return Sweep(task.array.check(sweep.beams), users, sweep.purpose)
    if not sweep.slots or max(sweep.slots) >= len(task.fixed):
        raise TaskError(
            f"the record's {sweep.purpose} sweep must name slots from 0 to {len(task.fixed) - 1}"
        )
    return sweep_of(task, np.array(sweep.slots), users, sweep.purpose)


def _step(task: Task, sweep: RecordedSweep) -> tuple[Sweep, Readings]:
    sent = _sent(task, sweep)
    beams = sent.beams
    shape = (len(sweep.reports), len(beams))
    rssi_dbm, floored, capped = np.empty(shape), np.zeros(shape, bool), np.zeros(shape, bool)
    has_iq = any(report.iq for report in sweep.reports)
    iq = np.full(shape, np.nan, np.complex128) if has_iq else None
    for row, report in enumerate(sweep.reports):
        lengths = {len(report.rssi_dbm), len(report.iq or report.rssi_dbm)}
        limits = {*report.floored, *(report.capped or ())}
        if lengths != {len(beams)} or not limits <= set(range(len(beams))):
            raise TaskError(
                f"the record's readings of user {report.user!r} do not match the "
                f"{len(beams)} beams of its {sweep.purpose} sweep"
            )
        rssi_dbm[row] = np.array(report.rssi_dbm, np.float64)
        floored[row, report.floored] = True
        capped[row, report.capped or []] = True
        if iq is not None and report.iq:
            iq[row] = documents.complexes([pair or [np.nan, 0.0] for pair in report.iq])
    users = tuple(report.user for report in sweep.reports)
    noise_dbm = np.array([report.noise_dbm for report in sweep.reports], np.float64)
    samples = np.array([report.samples for report in sweep.reports], np.float64)  # None is NaN
    readings = Readings(
        users,
        rssi_dbm,
        floored,
        noise_dbm,
        iq,
        sweep.coherent_beams,
        capped if capped.any() else None,
        None if np.isnan(samples).all() else samples,
        sweep.elapsed_ms,
    )
    return sent, readings
