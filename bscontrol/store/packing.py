"""A recording as two columns: JSON that gives its layout, and its arrays end to end."""

import json
from dataclasses import astuple
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bscontrol.model.readings import Readings
from bscontrol.plans.plan import Sweep, Task
from bscontrol.plans.recording import Recording
from hw_drivers.array import Array

_CODE, _FLOAT, _FLAG, _COMPLEX = "<i2", "<f8", "?", "<c16"


def pack(recording: Recording) -> tuple[str, bytes]:
    task = recording.task
    arrays: list[tuple[NDArray[Any] | None, str]] = [(task.response, _COMPLEX)]
    sweeps = []
    for sweep, seen in recording.steps:
        arrays += [
            (sweep.beams, _CODE),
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
            }
        )
    layout = {
        "array": astuple(task.array),
        "users": task.users,
        "offset_db": dict(task.offset_db),
        "max_probes": task.max_probes,
        "calibrated": task.response is not None,
        "paper": (task.phase_factor_bits, task.max_iterations, task.gain_samples),
        "sweeps": sweeps,
    }
    packed = [np.asarray(values, dtype).tobytes() for values, dtype in arrays if values is not None]
    return json.dumps(layout), b"".join(packed)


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
    )
    recording = Recording(task)
    for sweep in layout["sweeps"]:
        users = tuple(sweep["users"])
        shape = (len(users), sweep["beams"])
        beams = take(_CODE, sweep["beams"], array.elements)
        readings = Readings(
            users,
            take(_FLOAT, *shape),
            take(_FLAG, *shape),
            take(_FLOAT, len(users)),
            take(_COMPLEX, *shape) if sweep["iq"] else None,
            sweep["coherent_beams"],
            take(_FLAG, *shape) if sweep.get("capped") else None,  # older rounds lack these two
            take(_FLOAT, len(users)) if sweep.get("samples") else None,
        )
        recording.steps.append((Sweep(beams, users, sweep["purpose"]), readings))
    return recording
