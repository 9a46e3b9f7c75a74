import numpy as np
import pytest

from bscontrol.lab.quality import evaluation
from bscontrol.lab.quality.evaluation import gain_error, gap_db, score
from bscontrol.lab.quality.scenarios import (
    STANDARD_ARRAY,
    Scenario,
    paper_scenario,
    ray_scenario,
    target_scenarios,
    with_offsets,
)
from bscontrol.lab.speed.benchmark import peak_bytes
from hw_drivers.array import Array
from tests.design.paper_cases import groups

STANDARD = paper_scenario(STANDARD_ARRAY, 3)


@pytest.mark.long
def test_algorithm_1_is_within_the_papers_error():
    error = gain_error(64, 18, draws=400, seed=1)
    assert error.iq_percent <= 5.5
    assert error.rssi_percent <= 5.5
    assert error.best_beam_percent > 12


def test_subarray_is_within_6_db_of_the_bound():
    (result,) = score(STANDARD, ["subarray"], draws=600, seed=1)
    assert 4 < result.gap_db <= 6
    assert result.probes == pytest.approx(64 + 6 + 1, abs=1)  # sweep, neighbours, check


def test_a_score_does_not_depend_on_the_other_methods():
    alone = score(STANDARD, [evaluation.ALTER_ESTIMATED], 5, seed=3)
    assert score(STANDARD, ["auto", evaluation.ALTER_ESTIMATED], 5, seed=3)[1:] == alone
    assert score(STANDARD, [evaluation.ALTER_ESTIMATED], 5, seed=4) != alone


@pytest.mark.parametrize("strong", [1, 1e-6], ids=["partial round", "failed round"])
def test_a_user_who_is_left_out_still_counts(strong):
    channels = STANDARD_ARRAY.steering([0.51, -0.43]) * np.array([[strong], [1e-6]])
    scenario = Scenario("lost", STANDARD_ARRAY, lambda rng: channels)
    *blind_to_it, told = score(
        scenario, ["subarray", evaluation.ALTER_ESTIMATED, evaluation.DESIGNER], 2, seed=0
    )
    assert all(result.gap_db > 20 for result in blind_to_it)
    assert told.gap_db < 1.1


def test_an_exact_null_has_a_finite_gap():
    assert gap_db(Array(2, 1), np.array([[1, -1 + 0j]]), np.zeros(2, np.int16), 2.0) == 100


def test_offsets_are_added_to_what_the_array_radiates():
    array, offsets = Array(4, 2), np.array([0.0, 90, 180, 270])
    broadside = Scenario("ahead", array, lambda rng: np.ones((1, 4), complex))
    channels = with_offsets(broadside, offsets).draw(None)
    assert gap_db(array, channels, array.quantize(-np.radians(offsets)), 4) == pytest.approx(0)


def test_ray_groups_are_distinct_users_of_one_snapshot_who_are_in_view(tmp_path):
    rows = [(0, "a", 0, 10), (0, "b", 0, 20), (0, "faint", -30, 30), (0, "behind", 0, 180)]
    rows += [(1, "a", 0, 40), (1, "faint", -30, 50), (2, "a", 0, 60)]
    path = tmp_path / "rays.csv"
    path.write_text(
        "snapshot,user,gain_db,phase_deg,aod_az_deg,aod_el_deg,delay_ns\n"
        + "".join(f"{at},{user},{gain},0,{angle},0,0\n" for at, user, gain, angle in rows)
    )
    array, rng = Array(8, 3), np.random.default_rng(0)
    scenario = ray_scenario(array, 2, path, 0)
    for _ in range(10):
        angles = array.angle_deg(np.angle(scenario.draw(rng)[:, 1]) / np.pi)
        assert sorted(angles) == pytest.approx([10, 20])
    with pytest.raises(ValueError, match="no snapshot has 3 users in view; the most is 2"):
        ray_scenario(array, 3, path, 0)


def test_the_public_data_adds_three_targets(public_data):
    scenarios = target_scenarios(public_data)
    shapes = [scenario.channels(np.random.default_rng(0)).shape for scenario in scenarios]
    assert shapes == [(3, 64), (8, 64), (3, 64), (4, 64), (4, 64), (3, 32)]


def test_peak_memory_includes_what_a_kernel_allocates():
    (channels,) = groups(STANDARD_ARRAY, 50, 1)
    evaluation.snr_bound(channels)
    matrix_bytes = 50 * 50 * 16
    assert 6 * matrix_bytes < peak_bytes(lambda: evaluation.snr_bound(channels)) < 8 * matrix_bytes
