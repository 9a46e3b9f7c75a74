from dataclasses import replace

import numpy as np
import pytest

from bscontrol.offline.requests import design
from bscontrol.offline.sweep_log import SweepLog, read_log
from bscontrol.offline.sweep_request import Setup, design_request
from hw_drivers.array import Array
from tests.offline.logs import Lab


def test_phases_in_a_file_wrap_to_the_right_code(tmp_path):
    (tmp_path / "beams.csv").write_text("-180,-101,359.9,360,720\n")
    (tmp_path / "rssi.csv").write_text("-60\n")
    log = read_log([tmp_path / "beams.csv"], [tmp_path / "rssi.csv"])
    request, _ = design_request(log, Setup(bits=6, noise_dbm=-90))
    assert Array(5, 6).quantize(np.radians(request.probes_deg)).tolist() == [[32, 46, 0, 0, 0]]


def test_whole_turns_do_not_change_the_beam():
    log = Lab().log
    turns = np.random.default_rng(0).integers(-9, 9, log.phases_deg.shape)
    unwrapped = replace(log, phases_deg=log.phases_deg + 360 * turns)
    first, second = (design(design_request(each, Setup(6, -90))[0]) for each in (log, unwrapped))
    assert first.beam == second.beam


@pytest.mark.parametrize("bits", [1, 2, 6, 7])
def test_bits_are_told_from_phases_in_whole_degrees(bits):
    log = Lab(bits=bits).log
    request, [note] = design_request(
        replace(log, phases_deg=log.phases_deg.round()), Setup(noise_dbm=-90)
    )
    assert request.array.bits == bits
    assert f"assuming {bits} bits" in note


def test_phases_on_no_grid_get_six_bits():
    log = replace(Lab().log, phases_deg=np.random.default_rng(0).uniform(0, 360, (64, 32)))
    request, [note] = design_request(log, Setup(noise_dbm=-90))
    assert request.array.bits == 6
    assert "no grid" in note


@pytest.mark.parametrize(("noise_dbm", "snr_db"), [(-90, 10), (-110, 18), (-60, 30)])
def test_noise_is_told_from_the_readings(noise_dbm, snr_db):
    errors_db, losses_db = [], []
    for seed in range(9):
        lab = Lab(noise_dbm, snr_db=snr_db, seed=seed)
        request, [note] = design_request(lab.log, Setup(bits=6))
        errors_db.append(request.noise_dbm - noise_dbm)
        losses_db.append(lab.loss_db(design(request).beam.codes))
    assert "--noise-dbm" in note
    assert -6 <= np.median(errors_db) <= max(errors_db) <= 3
    assert np.median(losses_db) < 2


def test_an_array_that_fits_no_model_is_not_taken_for_noise():
    request, _ = design_request(Lab(phase_error_deg=90, snr_db=30).log, Setup(bits=6))
    assert "served" in [user.status for user in design(request).users]


def test_with_unknown_noise_a_user_who_hears_only_noise_is_still_left_out():
    lab = Lab(users=["a", "b", "c", "gone"])
    lab.log.rssi_dbm[3] = np.round(-90 + 10 * np.log10(np.random.default_rng(0).exponential(1, 64)))
    users = design(design_request(lab.log, Setup(bits=6))[0]).users
    assert [user.status for user in users] == ["served"] * 3 + ["unreachable"]


@pytest.mark.parametrize(("marker", "given"), [(-100, True), (-100, False), (-999, False)])
def test_a_floor_marks_missing_readings_even_of_strong_beams(marker, given):
    lab = Lab()
    lost = (np.random.default_rng(0).random((3, 64)) < 0.15) | (lab.log.rssi_dbm <= marker)
    log = replace(lab.log, rssi_dbm=np.where(lost, marker, lab.log.rssi_dbm))
    request, notes = design_request(log, Setup(6, -90, marker if given else None))

    assert [[dbm is None for dbm in user.rssi_dbm] for user in request.users] == lost.tolist()
    assert len(notes) == (not given)
    assert lab.loss_db(design(request).beam.codes) < 2


def test_a_log_with_no_floor_keeps_every_reading():
    request, notes = design_request(Lab().log, Setup(6, -90))
    assert notes == []
    assert all(None not in user.rssi_dbm for user in request.users)


@pytest.mark.parametrize(
    ("readings", "setup", "message"),
    [
        ([1e-7, 3e-6], Setup(), "look like mW or raw units"),
        ([12, 47], Setup(noise_dbm=-90), "look like mW or raw units"),
        ([0, -70], Setup(), "some readings are 0"),
        ([-60, -70], Setup(missing_dbm=-50), "every reading is at or below the floor"),
    ],
)
def test_readings_that_cannot_be_dbm(readings, setup, message):
    log = SweepLog(np.array([[0.0, 0], [0, 180]]), ("a",), np.array([readings], float))
    with pytest.raises(ValueError, match=message):
        design_request(log, setup)


def test_two_bits_may_sit_between_the_axes():
    log = Lab(bits=2).log
    request, _ = design_request(replace(log, phases_deg=log.phases_deg - 135), Setup(None, -90))
    assert request.array.bits == 2


def test_markers_are_left_out_of_an_average_and_upper_limits_are_kept():
    sweeps = np.array([[-60, -999, -95], [-60, -70, -99]], float)
    log = SweepLog(np.array([[0.0, 0], [0, 180], [0, 90]]), ("a", "a"), sweeps)
    request, _ = design_request(log, Setup(2, -90, sensitivity_dbm=-95))
    assert (request.users[0].rssi_dbm, request.floor_dbm) == ([-60, -70, -95], -95)
