"""Recorded rounds and beams as CSV, in the forms that `sweep_log` reads."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

import numpy as np

from bscontrol.models import Beam, RoundRecord
from bscontrol.offline.sweep_log import SweepLog
from hw_drivers.array import Floats
from hw_drivers.files.tables import escape


def log_of_round(record: RoundRecord) -> SweepLog:
    """Every beam that the round swept, in order, with whatever was reported of it."""
    codes = np.array([beam for sweep in record.sweeps for beam in sweep.beams])
    readings: dict[str, Floats] = {}
    start = 0
    for sweep in record.sweeps:
        for report in sweep.reports:
            row = readings.setdefault(report.user, np.full(len(codes), np.nan))
            row[start : start + len(sweep.beams)] = report.rssi_dbm
        start += len(sweep.beams)
    rssi_dbm = np.array(list(readings.values())).reshape(len(readings), len(codes))
    return SweepLog(codes * 360 / 2**record.task.array.bits, tuple(readings), rssi_dbm)


def beams_csv(log: SweepLog) -> bytes:
    header = ["beam", *(f"element_{n}" for n in range(log.phases_deg.shape[-1]))]
    return _as_csv(header, ([beam, *phases] for beam, phases in enumerate(log.phases_deg.tolist())))


def slots_csv(record: RoundRecord) -> bytes:
    """For a round on a fixed codebook: the slot of each beam."""
    slots = (slot for sweep in record.sweeps for slot in sweep.slots or ())
    return _as_csv(("beam", "slot"), enumerate(slots))


def rssi_csv(log: SweepLog, *, long: bool = False) -> bytes:
    rows = zip(map(escape, log.users), log.rssi_dbm.tolist(), strict=True)
    if long:
        cells = ([user, *cell] for user, row in rows for cell in enumerate(row))
        return _as_csv(("user", "beam", "rssi_dbm"), cells)
    header = ["user", *(f"beam_{beam}" for beam in range(len(log.phases_deg)))]
    return _as_csv(header, ([user, *row] for user, row in rows))


def beam_csv(beam: Beam, *, degrees: bool) -> bytes:
    if degrees:
        phases = (code * 360 / 2**beam.bits for code in beam.codes)
        return _as_csv(("element", "phase_deg"), enumerate(phases))
    return _as_csv(("element", "code"), enumerate(beam.codes))


def _as_csv(header: Iterable[str], rows: Iterable[Sequence[object]]) -> bytes:
    """NaN is left empty. Text beyond ASCII gets the byte-order mark that spreadsheets need."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_written(cell) for cell in row] for row in rows)
    content = text.getvalue()
    return content.encode("ascii" if content.isascii() else "utf-8-sig")


def _written(cell: object) -> object:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(cell).removesuffix(".0")
    return cell
