"""Fuzz the readers of arrays and of ray tracers' output: only FileError may come out.

python tests/fuzz/fuzz_formats.py -max_total_time=60
"""

import io
import logging
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
from harness import fuzz
from scipy.io import savemat

with atheris.instrument_imports(include=["hw_drivers.files"]):
    from hw_drivers.array import Array
    from hw_drivers.files.tables import read_tables
    from hw_drivers.files.text import FileError
    from hw_drivers.sim.rays import read_rays


def written(write, *args, **kwargs):
    write(file := io.BytesIO(), *args, **kwargs)
    return file.getvalue()


PATHS = {"power": -80, "phase": 10, "delay": 1e-8, "aod_az": 30, "aod_el": 95}
DEEPMIMO = {name: np.array([[value, np.nan]] * 2, "f4") for name, value in PATHS.items()}
SEEDS = (
    b'{"TX":0,"RX":1,"PAA_TX":0,"PAA_RX":0,"Delay":[[2e-8,3e-8],[]],"Gain":[[-80,-95],[]],'
    b'"Phase":[[0,3.1],[]],"AODEL":[[95,93],[]],"AODAZ":[[30,310],[]]}\n',
    b"2\n2e-08,3e-08\n-80,-95\n0,3.1\n95,93\n30,310\n85,87\n210,130\n0\n",
    b"# Set\n2\n1 0\n2 1\n-80 1E-7 0\n1 0 -80 10 0.1E-06 85 210 95 30\nTx-Rx\n0 0 5\n9 5 1\n",
    written(savemat, DEEPMIMO),
    written(savemat, {"s": {"a": np.eye(2) * 1j, "t": "x"}, "b": np.arange(3, dtype="u1")}),
    written(savemat, {"a": np.eye(2)}, do_compression=True),
    written(np.save, np.eye(2)),
    written(np.save, np.rec.fromarrays([["a", "b"], [1, 2]], names="user,beam")),
    written(np.savez_compressed, a=np.arange(3), b=np.ones(3)),
)


def check(path, data):
    path.write_bytes(data)
    with suppress(FileError):
        assert all(table.rows for table in read_tables(path, 1000))
    with suppress(FileError):
        assert np.isfinite(read_rays(path, delays=True).channels(Array(2, 1))).all()


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory(prefix="fuzz-formats-") as name:
        fuzz(lambda data: check(Path(name, "input"), data), SEEDS)
