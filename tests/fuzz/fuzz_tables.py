"""Fuzz the readers of sweep logs, ray files and offsets: only FileError may come out.

python tests/fuzz/fuzz_tables.py -max_total_time=60
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["hw_drivers.tables", "hw_drivers.text", "bscontrol.lab"]):
    from bscontrol.lab.sweep_log import read_log
    from hw_drivers.array import Array
    from hw_drivers.sim.rays import read_offsets, read_rays
    from hw_drivers.text import FileError, read_text

BEAMS = b"beam,e0,e1,e2\n0,0,0,0\n1,0,90,180\n2,0,180,360\n3,0,-90,-180\n"
RSSI = b"user,b0,b1,b2,b3\na,-60,-70,-80,-75\nb,-81,,-55.5,-62\n"
SEEDS = (
    BEAMS,
    RSSI,
    b"Title\r\n\r\n-60,5;-70;-80;-75\r\n",
    "user\tbeam\trssi_dbm\nZoë\t0\t-60\nZoë\t3\t-70\n".encode("utf-16"),
    b"snapshot,user,gain_db,phase_deg,aod_az_deg,aod_el_deg\n0,a,-80,10,35,5\n1,b,-70,0,170,0\n",
    b"element,offset_deg\n0,0\n1,-145.5\n2,106\n",
)


def check(folder, data):
    path = folder / "input.csv"
    path.write_bytes(data)
    with suppress(FileError):
        read_text(path)
    for beams, rssi in ((path, folder / "rssi.csv"), (folder / "beams.csv", path), (path, path)):
        with suppress(FileError):
            log = read_log(beams, rssi)
            assert log.rssi_dbm.shape == (len(set(log.users)), len(log.phases_deg))
            assert np.isfinite(log.phases_deg).all()
    with suppress(FileError):
        assert np.isfinite(read_rays(path).channels(Array(2, 1))).all()
    with suppress(FileError):
        assert np.isfinite(read_offsets(path)).all()


def main():
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory(prefix="fuzz-tables-") as name:
        folder = Path(name)
        (folder / "beams.csv").write_bytes(BEAMS)
        (folder / "rssi.csv").write_bytes(RSSI)
        corpus = folder / "corpus"
        corpus.mkdir()
        for number, seed in enumerate(SEEDS):
            (corpus / str(number)).write_bytes(seed)
        limits = ["-timeout=5", "-rss_limit_mb=1024", "-max_len=1024", "-max_total_time=60"]
        given = sys.argv[1:]
        if all(argument.startswith("-") for argument in given):  # else: inputs to run again
            given.append(str(corpus))
        atheris.Setup([sys.argv[0], *limits, *given], lambda data: check(folder, data))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
