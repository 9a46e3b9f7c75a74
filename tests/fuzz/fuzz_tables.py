"""Fuzz the readers of sweep logs, ray files and offsets: only FileError may come out.

python tests/fuzz/fuzz_tables.py -max_total_time=60
"""

import logging
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
from harness import fuzz

with atheris.instrument_imports(include=["hw_drivers.files", "bscontrol.offline"]):
    from bscontrol.offline.sweep_log import Layout, average, read_log
    from hw_drivers.array import Array
    from hw_drivers.files.offsets import read_offsets
    from hw_drivers.files.text import FileError, read_text
    from hw_drivers.sim.rays import read_rays

BEAMS = b"beam,e0,e1,e2\n0,0,0,0\n1,0,90,180\n2,0,180,360\n3,0,-90,-180\n"
RSSI = b"user,b0,b1,b2,b3\na,-60,-70,-80,-75\nb,-81,,-55.5,-62\n"
SEEDS = (
    BEAMS,
    RSSI,
    b"Title\r\n\r\n-60,5;-70;-80;-75\r\n",
    "user\tbeam\trssi_dbm\nZoë\t0\t-60\nZoë\t3\t-70\n".encode("utf-16-le"),
    bytes([156, 15, 18, 19, 20, 21, 13, 7, 8, 7, 7]),
    b"snapshot,user,gain_db,phase_deg,aod_az_deg,aod_el_deg\n0,a,-80,10,35,5\n1,b,-70,0,170,0\n",
    b"0123\n3210\n0022\n1133\n",
    b"1+0i,0-1i\n(1+0j),-1\n1,1i\n1,1\n",
    b"Mode,BeamID,ch,ch_db,ch_deg\nTX,1,1,0,0\nTX,1,2,0,180\nRX,1,1,0,0\n",
    b"time,tx_beam,rx_beam,pRx\n0,0,0,-60\n0,0,3,-70\n1,0,0,-61\n",
    b"beam,door,desk\n0,-60,-70\n1,-61,-71\n2,-62,\n3,-63,-73\n",
    b"-45,-15,15,45\n-60,-70,-80,-75\n",
    b"user,tx,amplitude,phase_rad,aod_az_rad,zenith_rad\na,0,1e-4,1,0.5,1.5\na,0,nan,,,\n",
    b"element,offset_deg\n0,0\n1,-145.5\n2,106\n",
)


# Random bytes rarely make a table, so an input whose first byte is high picks from these.
CELLS = (
    *("", "", "0", "1", "2", "3", "180", "-60", "-70.5", "-1,500", "1e308", "NaN", "-", "x", "'"),
    *("user", "beam", "rssi_dbm", "b0", "b1", "b2", "e3", "element", "offset", "dBm", "# ", '"'),
    *(
        "ch",
        "phase",
        "mode",
        "TX",
        "time",
        "tx_beam",
        "power_mw",
        "rad",
        "1i",
        "0123",
        "3210",
        "3.1",
    ),
)
LAYOUTS = (
    *[Layout()] * 4,
    Layout(beam_unit="codes", bits=2, rssi_unit="linear", pick=("a=1", "2")),
    Layout(beam_unit="complex", beam_column="2", rssi_columns=("1", "3"), first_beam=0),
    Layout(beams_in="columns", user_column="x", where=("user=1",)),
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
    layout = LAYOUTS[len(data) % len(LAYOUTS)]
    for beams, rssi in ((path, folder / "rssi.csv"), (folder / "beams.csv", path)):
        with suppress(FileError):
            log = read_log([beams], [rssi], layout)
            assert log.rssi_dbm.shape == (len(log.users), len(log.phases_deg))
            assert not np.isinf(average(log.users, log.rssi_dbm.clip(-250)).rssi_dbm).any()
            assert np.isfinite(log.phases_deg).all()
    with suppress(FileError):
        assert np.isfinite(read_rays(path).channels(Array(2, 1))).all()
    with suppress(FileError):
        assert np.isfinite(read_offsets(path)).all()


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory(prefix="fuzz-tables-") as name:
        Path(name, "beams.csv").write_bytes(BEAMS)
        Path(name, "rssi.csv").write_bytes(RSSI)
        fuzz(lambda data: check(Path(name), data), SEEDS)
