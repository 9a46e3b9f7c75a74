"""A data folder and exported files that the release wrote."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from bscontrol.cli import build_app
from bscontrol.client import Client
from bscontrol.models import RoundRecord
from bscontrol.offline import records
from bscontrol.plans.plan import TaskError
from hw_drivers.array import Array
from tests.manual import ROOT

STORED = ROOT / "tests" / "released" / "stored"
ANSWERS = json.loads((STORED / "answers.json").read_text())
ROUNDS = [f"hall-{number}" for number in range(1, 7)] + ["bench-1", "bench-2"]
FAILED = "hall-5"
ANGLES_DEG = {"ue-1": 25, "ue-2": -40, "=büro": 5}


def run(*arguments):
    done = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def record_of(name):
    return RoundRecord.model_validate_json((STORED / name / "round.json").read_bytes())


def known_part(now, then):
    """An answer without the fields that it has gained since."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {name: known_part(now[name], then[name]) for name in now.keys() & then.keys()}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(known_part, now, then))
    return now


def least_gain_db(record, codes):
    """Over the served users' direct paths, on an array with no errors."""
    array = Array(record.task.array.elements, record.task.array.bits)
    served = [user.id for user in record.users if user.status == "served"]
    paths = array.steering(array.direction([ANGLES_DEG[user] for user in served]))
    offsets_db = [record.task.offset_db.get(user, 0) for user in served]
    return min(20 * np.log10(np.abs(paths.conj() @ array.weights(np.array(codes)))) - offsets_db)


@pytest.mark.parametrize("path", ANSWERS)
def test_the_folder_is_found_whole(upgraded, path):
    answer = upgraded.http.get(f"/v1/cells/{path}").json()
    assert known_part(answer, ANSWERS[path]) == ANSWERS[path]


@pytest.mark.parametrize("name", ROUNDS)
def test_a_round_exports_to_the_same_bytes(upgraded, tmp_path, name):
    cell, number = name.split("-")
    run("export", number, "--cell", cell, "--url", upgraded.url, "--out", tmp_path)
    for file in ("round.json", "beams.csv", "rssi.csv"):
        assert (tmp_path / file).read_bytes() == (STORED / name / file).read_bytes(), file


@pytest.mark.parametrize("name", [name for name in ROUNDS if name != FAILED])
def test_a_round_replays_as_well_as_it_ran(name):
    done, record = run("replay", STORED / name, "--json"), record_of(name)
    replayed = json.loads(done.stdout)
    assert ("from all of its readings" in done.stderr) == (not replayed["retraced"])
    assert [user["status"] for user in replayed["users"]] == [user.status for user in record.users]
    assert replayed["min_snr_db"] == pytest.approx(record.min_snr_db, abs=3)
    if record.cell == "hall":
        old, new = (
            least_gain_db(record, c) for c in (record.beam.codes, replayed["beam"]["codes"])
        )
        assert new > old - 2


def test_a_round_that_served_nobody_still_does():
    with pytest.raises(TaskError, match="'absent' is silent"):
        records.replay(record_of(FAILED))


def test_replay_says_when_it_cannot_retrace(tmp_path):
    record = record_of("hall-1")
    record.sweeps += record.sweeps[-1:] * 20  # no plan checks one beam that often
    (tmp_path / "round.json").write_text(record.model_dump_json(), encoding="utf-8")
    done = run("replay", tmp_path)
    assert "cannot retrace the steps of round 1" in done.stderr
    assert "Minimum SNR" in done.stdout


def test_exported_tables_still_give_a_beam():
    files = ("--beams", STORED / "hall-1" / "beams.csv", "--rssi", STORED / "hall-1" / "rssi.csv")
    done = run("design", *files, "--bits=4", "--noise-dbm=-90", "--floor-dbm=-88", "--json")
    angles = {user["id"]: user["angle_deg"] for user in json.loads(done.stdout)["users"]}
    assert angles == pytest.approx(ANGLES_DEG, abs=2)


def test_work_goes_on_from_the_folder(upgraded):
    with Client(upgraded.url) as client:
        hall = client.cell("hall")
        assert hall.activate("video").codes == record_of("hall-6").beam.codes
        assert hall.train(group="video").id == hall.round(7).id == 7
    assert upgraded.http.get("/healthz").json()["storage_problem"] is None
