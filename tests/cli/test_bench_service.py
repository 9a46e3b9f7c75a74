"""The service's benchmarks run and count what they say. No time is asserted."""

import json

import pytest

from tests.processes import command

pytestmark = pytest.mark.long


def test_latency_times_each_call_on_the_service_and_on_the_relay(tmp_path):
    done = command("bench", "latency", "--draws", 1, "--blocks", 1, "--out", tmp_path, "--json")
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)["latency"]
    assert [(row["call"], row["stored_tables"], row["calls"]) for row in rows] == [
        ("round", True, 50),
        ("round", False, 50),
        ("reuse", True, 50),
        ("activate", True, 50),
    ]


def test_cells_counts_the_updates_of_tracked_cells_and_scores_their_beams(tmp_path):
    done = command("bench", "cells", "--most", 1, "--seconds", 3, "--out", tmp_path, "--json")
    assert done.returncode == 0, done.stderr
    still, moving = json.loads(done.stdout)["cells"]
    assert (still["cells"], still["drift_deg_per_s"], moving["cells"]) == (1, 0, 1)
    assert min(still["updates_per_s"], moving["updates_per_s"]) > 0
    assert 0 < still["median_gap_db"] < 3  # so the benchmark has drawn the service's own users


def test_cells_refuses_a_folder_that_is_no_checkout(tmp_path):
    done = command("bench", "cells", "--beside", tmp_path, "--out", tmp_path)
    assert done.returncode
    assert "not a checkout" in done.stderr


def test_design_times_candidates_beside_a_round_on_both_boards(tmp_path):
    done = command("bench", "design", "--draws", 1, "--calls", 2, "--out", tmp_path, "--json")
    assert done.returncode == 0, done.stderr
    assert [row["calls"] for row in json.loads(done.stdout)["candidates"]] == [2, 2]
