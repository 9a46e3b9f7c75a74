"""A recording as two columns: JSON that gives its layout, and its arrays end to end."""

import json
from dataclasses import astuple, replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bscontrol.estimation.estimate import Estimate, Paths
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import ReceiverModel
from bscontrol.model.user import Known
from bscontrol.plans.fixed_codebook.survey import sweep_of
from bscontrol.plans.plan import Sweep, Task
from bscontrol.plans.recording import Recording
from hw_drivers.array import Array

_CODE, _FLOAT, _FLAG, _COMPLEX = "<i2", "<f8", "?", "<c16"
_START = "beam_ms", "deadline_ms", "true_angles"


def pack(recording: Recording) -> tuple[str, bytes]:
    task = recording.task
    arrays: list[tuple[NDArray[Any] | None, str]] = [(task.response, _COMPLEX)]
    arrays.append((task.fixed, _CODE))
    sweeps = []
    for sweep, seen in recording.steps:
        arrays += [
            (sweep.beams if task.fixed is None else sweep.slots, _CODE),
            (seen.rssi_dbm, _FLOAT),
            (seen.floored, _FLAG),
            (seen.noise_dbm, _FLOAT),
            (seen.iq, _COMPLEX),
            (seen.capped, _FLAG),
            (seen.samples, _FLOAT),
        ]
        sweeps.append(
            {
                "purpose": sweep.purpose,
                "beams": len(sweep.beams),
                "users": seen.users,
                "iq": seen.iq is not None,
                "coherent_beams": seen.coherent_beams,
                "capped": seen.capped is not None,
                "samples": seen.samples is not None,
                "elapsed_ms": seen.elapsed_ms,
            }
        )
    # What the round started from comes last, where an older file has nothing.
    arrays.append((task.typical, _COMPLEX))
    known = {}
    for user, start in task.known.items():
        factor, paths, *figures = start.estimate
        arrays += [(factor, _COMPLEX), (paths and paths.table, _FLOAT)]
        sizes = len(factor), paths and len(paths.table)
        known[user] = (*sizes, figures, start.receiver, start.age_ms)
    layout = {
        "array": astuple(task.array),
        "users": task.users,
        "offset_db": dict(task.offset_db),
        "max_probes": task.max_probes,
        "calibrated": task.response is not None,
        "paper": (task.phase_factor_bits, task.max_iterations, task.gain_samples),
        "fixed": None if task.fixed is None else task.fixed.shape,
        "sweeps": sweeps,
        "start": {name: getattr(task, name) for name in _START} | {"speeds": dict(task.speeds)},
        "typical": None if task.typical is None else len(task.typical),
        "known": known,
    }
    packed = [np.asarray(values, dtype).tobytes() for values, dtype in arrays if values is not None]
    return json.dumps(layout, default=np.generic.item), b"".join(packed)


def unpack(layout_json: str, arrays: bytes) -> Recording:
    layout = json.loads(layout_json)
    taken = 0

    def take(dtype: str, *shape: int) -> NDArray[Any]:
        nonlocal taken
        values = np.frombuffer(arrays, dtype, prod(shape), taken)
        taken += values.nbytes
        return values.reshape(shape)

    array = Array(*layout["array"])
    task = Task(
        array,
        None if layout["users"] is None else tuple(layout["users"]),
        layout["offset_db"],
        layout["max_probes"],
        take(_COMPLEX, array.elements) if layout["calibrated"] else None,
        *layout["paper"],
        **layout.get("start", {}),
    )
    if layout.get("fixed"):
        task = replace(task, fixed=take(_CODE, *layout["fixed"]))
    steps = []
    for sweep in layout["sweeps"]:
        users = tuple(sweep["users"])
        shape = (len(users), sweep["beams"])
        if task.fixed is None:
            sent = Sweep(take(_CODE, sweep["beams"], array.elements), users, sweep["purpose"])
        else:
            slots = take(_CODE, sweep["beams"]).astype(np.intp)
            sent = sweep_of(task, slots, users, sweep["purpose"])
        readings = Readings(
            users,
            take(_FLOAT, *shape),
            take(_FLAG, *shape),
            take(_FLOAT, len(users)),
            take(_COMPLEX, *shape) if sweep["iq"] else None,
            sweep["coherent_beams"],
            take(_FLAG, *shape) if sweep.get("capped") else None,  # older rounds lack these two
            take(_FLOAT, len(users)) if sweep.get("samples") else None,
            sweep.get("elapsed_ms"),
        )
        steps.append((sent, readings))
    rows = layout.get("typical")
    typical = None if rows is None else take(_COMPLEX, rows, array.elements)
    known = {}
    for user, (rank, count, figures, receiver, age_ms) in layout.get("known", {}).items():
        factor = take(_COMPLEX, rank, array.elements)
        paths = None if count is None else Paths(take(_FLOAT, count, 4))
        known[user] = Known(Estimate(factor, paths, *figures), ReceiverModel(*receiver), age_ms)
    return Recording(replace(task, known=known, typical=typical), steps)
