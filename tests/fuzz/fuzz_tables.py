"""Fuzz the readers of sweep logs, ray files and offsets: only FileError may come out.

python tests/fuzz/fuzz_tables.py -max_total_time=60
"""

import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
from harness import fuzz

with atheris.instrument_imports(include=["hw_drivers.files", "bscontrol.offline"]):
    from bscontrol.offline.sweep_log import read_log
    from hw_drivers.array import Array
    from hw_drivers.files.text import FileError, read_text
    from hw_drivers.sim.rays import read_offsets, read_rays

BEAMS = b"beam,e0,e1,e2\n0,0,0,0\n1,0,90,180\n2,0,180,360\n3,0,-90,-180\n"
RSSI = b"user,b0,b1,b2,b3\na,-60,-70,-80,-75\nb,-81,,-55.5,-62\n"
SEEDS = (
    BEAMS,
    RSSI,
    b"Title\r\n\r\n-60,5;-70;-80;-75\r\n",
    "user\tbeam\trssi_dbm\nZoë\t0\t-60\nZoë\t3\t-70\n".encode("utf-16-le"),
    bytes([156, 15, 18, 19, 20, 21, 13, 7, 8, 7, 7]),
    b"snapshot,user,gain_db,phase_deg,aod_az_deg,aod_el_deg\n0,a,-80,10,35,5\n1,b,-70,0,170,0\n",
    b"element,offset_deg\n0,0\n1,-145.5\n2,106\n",
)


# Random bytes rarely make a table, so an input whose first byte is high picks from these.
CELLS = (
    *("", "", "0", "1", "2", "3", "180", "-60", "-70.5", "-1,500", "1e308", "NaN", "-", "x", "'"),
    *("user", "beam", "rssi_dbm", "b0", "b1", "b2", "e3", "element", "offset", "dBm", "# ", '"'),
)


def as_table(data):
    separator, width = ",;\t "[data[0] % 4], 1 + data[0] // 4 % 7
    cells = (CELLS[byte % len(CELLS)] for byte in data[1:])
    ends = (
        "\n" if n % width == 0 or byte > 250 else separator for n, byte in enumerate(data[1:], 1)
    )
    return "".join(cell + end for cell, end in zip(cells, ends, strict=True)).encode()


def check(folder, data):
    path = folder / "input.csv"
    path.write_bytes(as_table(data) if data and data[0] >= 128 else data)
    with suppress(FileError):
        read_text(path)
    for beams, rssi in ((path, folder / "rssi.csv"), (folder / "beams.csv", path)):
        with suppress(FileError):
            log = read_log(beams, rssi)
            assert log.rssi_dbm.shape == (len(set(log.users)), len(log.phases_deg))
            assert np.isfinite(log.phases_deg).all()
    with suppress(FileError):
        assert np.isfinite(read_rays(path).channels(Array(2, 1))).all()
    with suppress(FileError):
        assert np.isfinite(read_offsets(path)).all()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="fuzz-tables-") as name:
        Path(name, "beams.csv").write_bytes(BEAMS)
        Path(name, "rssi.csv").write_bytes(RSSI)
        fuzz(lambda data: check(Path(name), data), SEEDS)
