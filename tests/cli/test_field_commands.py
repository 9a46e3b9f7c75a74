"""`bscontrol doctor`, `calibrate`, and `evaluate` of tracking, calibration and the doctor."""

import json

import pytest

from bscontrol.cli.calibrate import parse_reference
from bscontrol.client import ServiceError
from tests.cli.inline import invoke
from tests.faulty_board import ARRAY, faulty_board
from tests.processes import cell_table, free_endpoint, service, zmq_cell

CONFIG = """
[cells.lab]
driver = "sim"
elements = 16
phase_error_deg = 90
dead_elements = [3]
users = [{id = "ue-1", angle_deg = 25}, {id = "a@b", angle_deg = -40}]
"""


@pytest.mark.long
def test_doctor_finds_offsets_and_calibrate_mends_them(tmp_path):
    with service(tmp_path, CONFIG) as running:
        url = "--url", running.url
        sick = invoke("doctor", "--user", "ue-1@25", *url)
        assert sick.exit_code == 1
        assert "PROBLEM  offsets" in sick.output
        assert "bscontrol calibrate" in sick.output

        users = "--user", "ue-1@25", "--user", "a@b@-40", "--user", "absent@0"
        measured = invoke("calibrate", *users, *url).output
        assert "dead" in measured
        assert "at odds with the rest: absent" in measured
        shown = json.loads(invoke("calibrate", "--show", "--json", *url).output)
        assert (shown["dead_elements"], shown["users"]) == ([3], ["ue-1", "a@b"])

        well = invoke("doctor", "--user", "ue-1@25", "--json", *url)
        assert well.exit_code == 0
        assert {finding["status"] for finding in json.loads(well.output)["findings"]} == {"ok"}

        invoke("train", *url)
        exported = invoke("export", *url)
        assert "bscontrol replay" in exported.stdout
        assert "bscontrol design" not in exported.stdout
        assert "used a calibration" in exported.stderr

        assert "cleared" in invoke("calibrate", "--clear", *url).output
        with pytest.raises(ServiceError, match="not calibrated"):
            invoke("calibrate", "--show", *url)
        with pytest.raises(ServiceError, match="absent: no report came"):
            invoke("calibrate", "--user", "absent@0", *url)


def test_doctor_examines_a_board_with_no_service(tmp_path):
    with faulty_board() as board:
        board.write = lambda codes: -codes % ARRAY.levels
        sockets = "--command", board.command, "--feed", board.feed
        mirrored = invoke("doctor", *sockets, "--user", "ue-1@25")
        assert mirrored.exit_code == 1
        assert "mirror image" in mirrored.output

        config = tmp_path / "lab.toml"
        wired = zmq_cell(board.command, board.feed) + "wiring.phase_sign = -1\n"
        config.write_text(wired + cell_table("other", driver="sim"))
        with pytest.raises(ValueError, match="--cell: lab, other"):
            invoke("doctor", "--config", config)
        mended = invoke("doctor", "--config", config, "--cell", "lab", "--user", "ue-1@25")
        assert mended.exit_code == 0, mended.output
        partly = invoke("doctor", "--config", config, "--cell", "lab")
        assert partly.exit_code == 0
        assert partly.output.endswith("No problems found, but not checked: direction.\n")


def test_doctor_says_when_no_board_answers():
    result = invoke("doctor", "--command", free_endpoint(), "--feed", free_endpoint())
    assert result.exit_code == 1
    assert result.output.startswith("PROBLEM  link")


def test_a_reference_may_have_an_elevation():
    user = parse_reference("ue-1@−25.5°,10")
    assert (user.id, user.angle_deg, user.elevation_deg) == ("ue-1", -25.5, 10)


@pytest.mark.parametrize("text", ["ue-1", "ue-1@", "@25", "ue-1@91", "ue-1@nan", "ue-1@1,2,3"])
def test_a_bad_reference_is_refused_with_an_example(text):
    with pytest.raises(ValueError, match="as in ue-1@25"):
        parse_reference(text)


@pytest.mark.parametrize("words", [(), ("--show", "--clear"), ("--user", "a@1", "--clear")])
def test_calibrate_does_one_thing_at_a_time(words):
    with pytest.raises(ValueError, match="give one of"):
        invoke("calibrate", *words)


def test_evaluate_tracking_plays_a_ray_file(tmp_path):
    rows = ["snapshot,user,gain_db,phase_deg,aod_az_deg,aod_el_deg,delay_ns"]
    rows += [f"{now},car,-70,0,{now / 2},0,0" for now in range(8)]
    rows += [f"{now},car,-82,0,-40,0,0" for now in range(12)]
    (rays := tmp_path / "drive.csv").write_text("\n".join(rows))
    options = "--broadside", 0, "--elements", 16, "--draws", 2, "--out", tmp_path, "--json"
    result = json.loads(invoke("evaluate", "tracking", "--rays", rays, *options).output)
    [score], [recovery] = result["tracking"], result["recovery"]
    assert score["gap_db"] < 2 < score["frozen_gap_db"]
    assert recovery["snapshot"] == 8
    assert recovery["worst_gap_db"] < 3
    assert (tmp_path / "tracking.png").stat().st_size > 10_000


def test_evaluate_calibration_prints_a_row_for_each_count_of_known_users(tmp_path):
    options = "--draws", 2, "--dead", 1, "--gain-error-db", 1, "--out", tmp_path
    assert "Uncalibrated" in invoke("evaluate", "calibration", *options).output
    assert len((tmp_path / "calibration.csv").read_text().splitlines()) == 4


def test_evaluate_doctor_prints_a_row_for_each_kind_of_board(tmp_path):
    assert "half unheard" in invoke("evaluate", "doctor", "--draws", 1, "--out", tmp_path).output
    assert len((tmp_path / "doctor.csv").read_text().splitlines()) == 9
