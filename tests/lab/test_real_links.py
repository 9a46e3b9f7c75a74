"""That the scenarios are what they claim to be, whatever the methods make of them."""

from dataclasses import replace

import numpy as np
import pytest

from bscontrol.lab.quality import steering
from bscontrol.lab.quality.evaluation import DESIGNER, gap_db, score
from bscontrol.lab.quality.real_links import missing_files, real_scenario, real_scenarios
from bscontrol.lab.quality.scenarios import STANDARD_ARRAY, paper_scenario
from hw_drivers.array import Array
from hw_drivers.sim.receiver import Receiver


def users_of(name):
    scenario, rng = real_scenario(name), np.random.default_rng(0)
    return np.vstack([scenario.channels(rng) for _ in range(100)])


@pytest.mark.parametrize(("name", "low_db"), [("weak users", 3), ("unknown offsets", 15)])
def test_users_are_spread_evenly_in_db_on_their_own_best_beams(name, low_db):
    channels = users_of(name)
    beams = STANDARD_ARRAY.weights(STANDARD_ARRAY.quantize(np.angle(channels)))
    snrs_db = 20 * np.log10(np.abs(np.sum(channels.conj() * beams, axis=1)))
    high_db = {3: 18, 15: 27}[low_db]
    assert np.quantile(snrs_db, [0, 0.5, 1]) == pytest.approx(
        [low_db, (low_db + high_db) / 2, high_db], abs=0.8
    )


def test_the_irregular_array_has_3_db_on_a_random_beam_and_is_scored_against_a_design():
    assert np.mean(np.abs(users_of("irregular array")) ** 2, axis=1) == pytest.approx(10**0.3)
    (designed,) = score(real_scenario("irregular array"), [DESIGNER], 2, seed=0)
    assert (designed.gap_db, designed.sweeps) == (0, None)


def test_a_gap_over_a_band_sums_the_tones():
    tones = np.array([[[1, 1], [1j, 1j], [1, -1]]])
    assert gap_db(Array(2, 1), tones, np.zeros(2, np.int16), 40) == pytest.approx(10)


def test_rounds_use_the_scenarios_receiver():
    deaf = replace(paper_scenario(STANDARD_ARRAY, 3), receiver=Receiver(report_loss=1))
    assert score(deaf, ["subarray"], 2, seed=0)[0].gap_db > 15


def test_a_folder_without_the_files_gives_the_other_scenarios(tmp_path):
    assert len(missing_files(tmp_path)) == 5
    assert len(real_scenarios(tmp_path)) == len(real_scenarios()) == 6


def test_the_public_data_adds_six_scenarios(public_data):
    assert len(real_scenarios(public_data)) == 12
    (designed,) = score(real_scenario("canyon", public_data), [DESIGNER], 3, seed=0)
    assert 0 < designed.gap_db < 1.5


def test_steering_is_scored_on_the_reported_angle(monkeypatch):
    monkeypatch.setattr(steering, "_WIDEST_DEG", 0)
    losses = {}
    for angle_deg in (0.0, 1.4, None):  # 1.4° is half of the beam's width
        monkeypatch.setattr(steering, "_reported_angle", lambda *_, answer=angle_deg: answer)
        losses[angle_deg] = steering.score_steering(20, seed=0)
    assert 0 <= losses[0.0].nine_in_ten_db < 0.2
    assert losses[1.4].median_db == pytest.approx(3, abs=0.5)
    assert (losses[None].no_angle, losses[None].median_db) == (20, 100)
