"""How `stored/` was made. It is never made again, since its worth is that the release wrote it.

With the released tree first on the path: python write_stored.py
"""

import json
import shutil
import tempfile
from pathlib import Path

from bscontrol.client import Client, ServiceError
from bscontrol.models import CalibrationRequest, Reference
from tests.processes import command, service

STORED = Path(__file__).with_name("stored")


def use(client):
    hall, bench = client.cell("hall"), client.cell("bench")
    hall.set_user("ue-2", noise_dbm=-89, offset_db=3)
    hall.set_group("video", ["ue-1", "ue-2"], method="multipath")
    hall.set_group("a/b ü", ["=büro"], track=True)
    for method in ("auto", "subarray", "blind"):
        hall.train(method=method)
    hall.train(["ue-1", "absent"])
    try:
        hall.train(["absent"])
    except ServiceError:
        hall.train(group="video")

    bench.train()
    known = [Reference(id="ue-1", angle_deg=25), Reference(id="ue-2", angle_deg=-40)]
    bench.calibrate(CalibrationRequest(users=known))
    bench.train(["ue-1", "ue-2"])
    bench.set_beam(range(8))


def keep(running, client):
    paths = ["bench/calibration"]
    for cell in ("hall", "bench"):
        paths += [f"{cell}/{part}" for part in ("beam", "groups", "users", "rounds")]
        for done in client.cell(cell).rounds().rounds:
            where = ("--url", running.url, "--cell", cell, "--out", STORED / f"{cell}-{done.id}")
            command("export", done.id, *where, check=True)
    answers = {path: running.http.get(f"/v1/cells/{path}").json() for path in paths}
    (STORED / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    config = (STORED / "config.toml").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for step in (lambda _, client: use(client), keep):
            with service(Path(folder), config) as running, Client(running.url) as client:
                step(running, client)
        shutil.copy(Path(folder, "data", "bscontrol.sqlite3"), STORED)
