"""Propagation paths, from a table with a row each or from a ray tracer's own output."""

from pathlib import Path

from hw_drivers.files import kinds
from hw_drivers.files.arrays import split_name, stored_arrays
from hw_drivers.files.tables import only_fit, read_tables
from hw_drivers.files.text import FileError, decode_leniently, read_bytes
from hw_drivers.files.traces import deepmimo, insite, nist
from hw_drivers.files.traces.table import read_path_table
from hw_drivers.files.traces.trace import MAX_RAYS, RayFormat, RayUnit, Trace

__all__ = ["RayFormat", "RayUnit", "Trace", "read_trace"]


def read_trace(source: Path | str, told: RayFormat, delays: bool = False) -> Trace:
    """The kind of file is told from its content. A table's delays are read only if asked for."""
    trace = _tracers_own(*split_name(source), told)
    if trace is None:
        tables = read_tables(source, MAX_RAYS)
        return only_fit(tables, lambda table: read_path_table(table, told, delays), "the paths")
    if told.units:
        raise FileError(source, None, "a ray tracer's own output has known units; give none")
    return trace


def _tracers_own(path: Path, name: str | None, told: RayFormat) -> Trace | None:
    if path.is_dir():
        if trace := nist.read_folder(path, told) or deepmimo.read_folder(path, told):
            return trace
        cause = "a folder, with neither NIST Q-D's Tx0Rx1.txt files nor DeepMIMO 4's arrays"
        raise FileError(path, None, cause)
    if name is not None:
        return None
    data = read_bytes(path)
    if arrays := stored_arrays(path, data):
        return deepmimo.read_arrays(path, arrays, told)
    if data.startswith(kinds.ZIP):
        return None
    text = decode_leniently(path, data)
    for read in (nist.read_json, insite.read_paths, nist.read_link):
        if trace := read(path, text, told):
            return trace
    return None
