"""Calibration from RSSI alone."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.lab.quality.air import Air
from bscontrol.lab.quality.calibration import (
    measure_errors,
    phase_error_deg,
    score_calibration,
    serve,
)
from bscontrol.models import Reference
from bscontrol.plans.calibration import calibrate
from bscontrol.plans.plan import Task, TaskError, run
from hw_drivers.array import Array
from hw_drivers.files.offsets import read_offsets
from hw_drivers.sim.channels import complex_normal, paper_channels
from hw_drivers.sim.irregular import IrregularArray
from hw_drivers.sim.receiver import Receiver

ARRAY = Array(32, 3)


def hidden(array, rng, gain_db=0.0, dead=()):
    response = 10 ** (rng.normal(0, gain_db, array.elements) / 20)
    response[list(dead)] = 0
    return response * np.exp(2j * np.pi * rng.random(array.elements))


def in_sight(array, response, angles, rng, snr_db=18, receiver=None):
    waves = array.steering(array.direction(angles)) * 10 ** (snr_db / 20)
    return Air(array, waves * response.conj(), receiver or Receiver(), rng)


def calibrated(air, angles, measure=None, **task):
    users = [Reference(id=f"ue-{n}", angle_deg=angle) for n, angle in enumerate(angles, 1)]
    return run(calibrate(Task(air.array, **task), users), measure or air)


@pytest.mark.parametrize("references", [1, 3])
@pytest.mark.long
def test_a_commodity_array_comes_within_half_a_db_of_an_ideal_one(public_data, references):
    response = np.exp(1j * np.radians(read_offsets(public_data / "qca6310_offsets.csv")))
    score = score_calibration(Array(32, 2), response, references, draws=12, seed=1)
    assert score.refused <= 4
    assert score.calibrated_gap_db < score.ideal_gap_db + 0.5
    assert score.calibrated_probes < 1.25 * score.ideal_probes < score.uncalibrated_probes


@pytest.mark.parametrize("method", ["auto", "subarray", "multipath", "blind"])
def test_every_method_serves_a_calibrated_array_with_uneven_and_dead_elements(method):
    gaps = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        response = hidden(ARRAY, rng, gain_db=1, dead=(0, 17))
        errors, _ = measure_errors(ARRAY, response, 3, rng)
        assert errors.dead == (0, 17)
        channels = 16 * paper_channels(ARRAY, 3, rng).channels * response.conj()
        tasks = Task(ARRAY, response=errors.response), Task(ARRAY, response=response)
        gaps.append([serve(task, method, channels, seed)[0] for task in tasks])
    measured, exact = np.mean(gaps, axis=0)
    assert measured < exact + 0.3
    assert measured < (7 if method == "subarray" else 2)


@pytest.mark.parametrize(
    "array",
    [Array(4, 7), Array(13, 2), Array(64, 6), Array(32, 2, rows=4), Array(16, 4, spacing=0.7)],
    ids=str,
)
def test_phases_and_gains_are_measured_about_as_well_as_is_claimed(array):
    errors_db, errors_deg, claims_deg = [], [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        response = hidden(array, rng, gain_db=1.5)
        errors, _ = measure_errors(array, response, 4, rng)
        gains = np.abs(errors.response)
        assert gains.mean() == pytest.approx(1)
        assert np.angle(errors.response[0]) == pytest.approx(0, abs=1e-9)
        errors_db.append(np.std(20 * np.log10(gains / np.abs(response))))
        errors_deg.append(phase_error_deg(errors.response, response))
        claims_deg.append(errors.uncertainty_deg)
    assert np.mean(errors_db) < 0.8
    assert np.mean(errors_deg) < 5
    assert 0.5 < np.mean(claims_deg) / np.mean(errors_deg) < 2


def test_a_second_user_takes_out_the_first_ones_reflection():
    rng = np.random.default_rng(0)
    response = hidden(ARRAY, rng)
    air = in_sight(ARRAY, response, [25, -40], rng)
    air.channels[0] += 0.35 * in_sight(ARRAY, response, [-10], rng).channels[0]
    assert phase_error_deg(calibrated(air, [25]).response, response) > 12
    assert phase_error_deg(calibrated(air, [25, -40]).response, response) < 5


@pytest.mark.parametrize(
    "receiver",
    [
        Receiver(iq=True),
        Receiver(loss=0.3),
        Receiver(best_beams=4),
        Receiver(floor_dbm=-78),
        Receiver(step_db=3),
    ],
    ids=["iq", "lossy", "best four", "floor", "coarse"],
)
def test_any_kind_of_receiver_will_do(receiver):
    rng = np.random.default_rng(0)
    response = hidden(ARRAY, rng)
    air = in_sight(ARRAY, response, [25], rng, receiver=receiver)
    assert phase_error_deg(calibrated(air, [25]).response, response) < 5


def test_a_weak_user_gets_more_probes_and_they_are_aimed():
    rng = np.random.default_rng(0)
    response = hidden(ARRAY, rng)
    air, powers = in_sight(ARRAY, response, [25], rng, snr_db=3), []

    def measure(sweep):
        powers.append(np.mean(np.abs(ARRAY.weights(sweep.beams) @ air.channels[0].conj()) ** 2))
        return air(sweep)

    assert phase_error_deg(calibrated(air, [25], measure).response, response) < 10
    assert powers[-1] > 4 * powers[0]


@pytest.mark.parametrize("noise_free", [False, True])
def test_users_at_8_db_on_their_best_beam_will_do_if_receivers_average(noise_free):
    rng, receiver = np.random.default_rng(0), Receiver(samples=128, noise_free=noise_free)
    response = hidden(ARRAY, rng)
    air = in_sight(ARRAY, response, [25, -40], rng, snr_db=-7, receiver=receiver)
    assert phase_error_deg(calibrated(air, [25, -40]).response, response) < 6


@pytest.mark.parametrize("angles", [[25], [25, -40], [25, -40, 5]], ids=len)
def test_an_irregular_array_is_left_to_the_rounds(angles):
    rng, sines = np.random.default_rng(0), np.sin(np.radians(angles))
    channels = 8 * IrregularArray.draw(ARRAY, rng).response(sines, 0 * sines)
    with pytest.raises(TaskError, match=r"geometry does not fit.*ounds will learn"):
        calibrated(Air(ARRAY, channels, Receiver(), rng), angles)


@pytest.mark.parametrize("seed", range(6))
def test_two_users_settle_the_conjugate_of_a_one_bit_array(seed):
    array, rng = Array(24, 1), np.random.default_rng(seed)
    response = hidden(array, rng)
    errors = calibrated(in_sight(array, response, [25, -10], rng), [25, -10])
    assert phase_error_deg(errors.response, response) < 5


def test_angles_that_are_a_little_off_average_out():
    rng = np.random.default_rng(0)
    response = hidden(ARRAY, rng)
    errors = calibrated(in_sight(ARRAY, response, [20, -20], rng), [22, -22])
    assert phase_error_deg(errors.response, response) < 4


def test_silent_and_misplaced_users_are_not_used():
    rng = np.random.default_rng(0)
    response = hidden(ARRAY, rng)
    errors = calibrated(in_sight(ARRAY, response, [25, 0, -40], rng), [25, 30, -40, 10])
    assert errors.users == ("ue-1", "ue-3")
    assert phase_error_deg(errors.response, response) < 4


def test_an_old_calibration_is_ignored_and_the_budget_is_kept():
    rng = np.random.default_rng(0)
    response = hidden(ARRAY, rng)
    air = in_sight(ARRAY, response, [25], rng)
    errors = calibrated(air, [25], response=hidden(ARRAY, rng), max_probes=150)
    assert air.probes <= 150
    assert phase_error_deg(errors.response, response) < 8


def test_what_cannot_be_trusted_is_refused_with_the_cause():
    rng = np.random.default_rng(0)
    response = hidden(ARRAY, rng)
    air = in_sight(ARRAY, response, [25, -40], rng)
    with pytest.raises(TaskError, match="need 128 probes"):
        calibrated(air, [25], max_probes=100)
    with pytest.raises(TaskError, match="do not agree"):
        calibrated(air, [-25, 40])
    with pytest.raises(TaskError, match="ue-1: not above the noise"):
        calibrated(in_sight(ARRAY, response, [25], rng, snr_db=-30), [25])
    with pytest.raises(TaskError, match="doctor"):
        calibrated(air, [25], lambda sweep: air(replace(sweep, beams=np.roll(sweep.beams, 1, 0))))
    air.channels = 4 * complex_normal(rng, (2, 8)) @ ARRAY.steering(rng.uniform(-1, 1, 8))
    with pytest.raises(TaskError, match="reflections"):
        calibrated(air, [25])


@given(
    st.sampled_from([Array(2, 1), Array(5, 3), Array(8, 2, rows=2), Array(4, 10, rows=4)]),
    st.lists(st.floats(-250, 60) | st.just(np.nan), min_size=1, max_size=7),
)
def test_any_readings_give_a_finite_response_or_a_refusal(array, values):
    air = in_sight(array, np.ones(array.elements), [25, -40], np.random.default_rng(0))

    def measure(sweep):
        readings = air(sweep)
        return replace(readings, rssi_dbm=np.resize(values, readings.rssi_dbm.shape))

    with suppress(TaskError):
        errors = calibrated(air, [25, -40], measure)
        assert np.isfinite([*errors.response, errors.uncertainty_deg]).all()
