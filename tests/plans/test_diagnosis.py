"""The doctor names each fault, and no other."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.lab.quality.air import Air
from bscontrol.lab.quality.doctor import FAULTS, HEALTHY, score_doctor
from bscontrol.models import Finding, Reference
from bscontrol.plans.diagnosis import CHECKS, conclude, diagnose
from bscontrol.plans.plan import Task, run
from hw_drivers.array import Array
from hw_drivers.limits import MAX_PROBES
from hw_drivers.sim.channels import complex_normal, paper_paths
from hw_drivers.sim.irregular import IrregularArray
from hw_drivers.sim.rays import read_rays
from hw_drivers.sim.receiver import Receiver
from hw_drivers.wiring import Wiring

ARRAY = Array(32, 4)
KNOWN = Reference(id="ue-1", angle_deg=25)
SEEDS = range(4)


def scene(seed, array=ARRAY, snr_db=18, receiver=None, elevation_deg=0):
    """The paper's channel, with ue-1 in clear sight at 25°."""
    rng = np.random.default_rng(seed)
    paths = paper_paths(array, 3, rng)
    paths.gains[0, 0], paths.up[0, 0] = 1, np.sin(np.radians(elevation_deg))
    paths.across[0, 0] = np.sin(np.radians(25)) * np.cos(np.radians(elevation_deg))
    return Air(array, paths.channels(array) * 10 ** (snr_db / 20), receiver or Receiver(), rng)


def problems(air, measure=None, known=KNOWN, **task):
    findings = run(diagnose(Task(air.array, **task), known), measure or air)
    assert tuple(finding.check for finding in findings) == CHECKS
    assert all(bool(each.remedy) == (each.status == "problem") for each in findings)
    assert air.probes <= MAX_PROBES
    assert not any("doctor" in f"{each.detail} {each.remedy}" for each in findings)
    return {each.check: f"{each.detail} {each.remedy}" for each in findings if each.remedy}


def only(check, found):
    assert list(found) == [check], found
    return found[check]


def with_readings(air, change):
    def measure(sweep):
        readings = air(sweep)
        return replace(readings, rssi_dbm=change(readings.rssi_dbm))

    return measure


def with_beams(air, change):
    return lambda sweep: air(replace(sweep, beams=change(sweep.beams)))


def averaging(air):
    """A receiver whose readings have no scatter."""

    def measure(sweep):
        readings = air(sweep)
        channels = air.channels[[air.users.index(user) for user in readings.users]]
        power = 1 + np.abs(channels.conj() @ air.array.weights(sweep.beams).T) ** 2
        return replace(readings, rssi_dbm=np.round(10 * np.log10(power) - 90, 1))

    return measure


@pytest.mark.parametrize(
    "array",
    [Array(2, 3), Array(4, 7), Array(16, 1), Array(32, 2), Array(64, 6), Array(32, 3, rows=4)],
    ids=str,
)
def test_a_healthy_board_raises_no_alarm(array):
    for seed in range(8):
        assert problems(scene(seed, array, snr_db=(10, 18, 30, 50)[seed % 4])) == {}


@pytest.mark.parametrize(
    "receiver",
    [Receiver(iq=True), Receiver(best_beams=4), Receiver(floor_dbm=-80), Receiver(step_db=2)],
    ids=["iq", "best four", "floor", "coarse"],
)
def test_a_healthy_receiver_of_any_kind_raises_no_alarm(receiver):
    for seed in SEEDS:
        assert problems(scene(seed, receiver=receiver)) == {}


def test_averaging_and_jittery_receivers_raise_no_alarm():
    for seed in range(4):
        air = scene(seed, snr_db=(18, 40)[seed % 2])
        assert problems(air, averaging(air)) == {}
        assert problems(air, with_readings(air, lambda x, rng=air.rng: rng.normal(x, 0.7))) == {}


@pytest.mark.parametrize(("name", "broadside"), [("factory_60ghz", 170), ("vehicular_73ghz", 90)])
@pytest.mark.parametrize("array", [Array(16, 6), Array(64, 6)], ids=str)
@pytest.mark.long
def test_reflections_are_not_taken_for_faults(public_data, name, broadside, array):
    everyone = read_rays(public_data / f"{name}.csv").paths(array, broadside)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        paths = everyone[rng.integers(len(everyone.gains))]
        paths = paths[rng.permutation(np.flatnonzero(np.abs(paths.gains[:, 0]) > 0.3))[:3]]
        known = Reference(id="ue-1", angle_deg=float(np.degrees(np.arcsin(paths.across[0, 0]))))
        assert problems(Air(array, 8 * paths.channels(array), Receiver(), rng), known=known) == {}


def test_without_a_known_user_only_the_direction_is_not_judged():
    diagnosis = conclude(run(diagnose(Task(ARRAY), None), scene(0)))
    assert (diagnosis.ok, diagnosis.verdict) == (True, "incomplete")
    assert diagnosis.skipped == ["direction"]


def test_a_board_whose_elements_could_not_be_seen_is_not_ok():
    diagnosis = conclude([Finding(check="elements", status="skipped", detail="")])
    assert (diagnosis.ok, diagnosis.verdict) == (False, "incomplete")


def test_boards_of_many_kinds_raise_no_alarm():
    assert score_doctor(HEALTHY, False, draws=20, seed=1).not_ok == 0


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.long
def test_each_fault_is_named_with_no_known_user(fault):
    assert score_doctor(fault, False, draws=6, seed=1).named >= 5


def test_gains_that_trail_off_are_not_taken_for_unheard_chips():
    array = Array(64, 4)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        channel = IrregularArray.draw(array, rng).response(np.array([0.42]), np.zeros(1))
        air = Air(array, 4 * channel / np.linalg.norm(channel), Receiver(samples=128), rng)
        only("geometry", problems(air))


@pytest.mark.parametrize("unheard", [8, 16])
@pytest.mark.parametrize("seed", SEEDS)
def test_unheard_chips_are_counted(seed, unheard):
    air = scene(seed, snr_db=6)
    air.channels[:, :unheard] = 0
    assert f"{unheard} of 32 elements are not heard" in only("elements", problems(air))


def test_the_many_paths_of_a_wide_band_are_not_taken_for_faults():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        air = Air(ARRAY, 4 * complex_normal(rng, (2, 4, 32)), Receiver(samples=128), rng)
        assert conclude(run(diagnose(Task(ARRAY), None), air)).ok


@pytest.mark.parametrize("shift", [1, 2, 3])
def test_the_order_that_is_advised_mends_a_rotation(shift):
    air = scene(0)
    air.channels = np.roll(air.channels.reshape(3, -1, 4), shift, axis=2).reshape(3, -1)
    order = np.roll(np.arange(32).reshape(-1, 4), -shift, axis=1).ravel().tolist()
    assert str(order[:8]) in only("order", problems(air))
    wiring = Wiring(order=order)
    assert problems(air, with_beams(air, lambda beams: wiring.to_board(ARRAY, beams))) == {}


def test_a_lone_user_at_30_degrees_cannot_vouch_for_the_order():
    air = Air(ARRAY, 8 * ARRAY.steering([0.5]), Receiver(), np.random.default_rng(0))
    findings = run(diagnose(Task(ARRAY), Reference(id="ue-1", angle_deg=30)), air)
    assert conclude(findings).skipped == ["order"]


def test_missing_reports():
    assert "No user reported" in only("reports", problems(scene(0, receiver=Receiver(loss=1))))
    stranger = Reference(id="ue-9", angle_deg=0)
    assert "from ue-9, only from ue-1" in only("reports", problems(scene(0), known=stranger))


def test_gaps_are_measured():
    found = only("gaps", problems(scene(0, receiver=Receiver(loss=0.2))))
    assert any(f"{share}%" in found for share in range(17, 28))


@pytest.mark.parametrize(
    "change",
    [lambda dbm: dbm + 90, lambda dbm: -dbm / 2, lambda dbm: 10 ** (dbm / 10), lambda x: x - 80],
    ids=["SNR in dB", "positive", "milliwatts", "far too low"],
)
def test_wrong_units(change):
    air = scene(0)
    assert "dBm" in only("units", problems(air, with_readings(air, change)))


@pytest.mark.parametrize("seed", SEEDS)
def test_flat_stuck_and_dark_sweeps_are_told_apart(seed):
    air = scene(seed, snr_db=30)
    assert "sweep is flat" in only("sweep", problems(air, with_beams(air, np.zeros_like)))
    stuck = with_readings(air, lambda dbm: np.vstack([dbm[:-1], np.full_like(dbm[-1:], -60)]))
    assert "stuck: ue-3" in only("sweep", problems(air, stuck, known=None))
    assert "above the noise" in only("sweep", problems(scene(seed, snr_db=-40)))


@pytest.mark.parametrize(
    ("lag", "words"), [(1, "by 1 beam."), (3, "by 3 beams"), (20, "by 20 beams"), (-1, "early")]
)
def test_the_lag_is_counted(lag, words):
    for seed in SEEDS:
        air = scene(seed)
        late = with_beams(air, lambda beams: np.roll(beams, lag, axis=0))
        assert words in only("lag", problems(air, late))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_reading_that_settles_slowly_is_a_lag_too(seed):
    def smear(dbm):
        power = 10 ** (dbm / 10)
        return 10 * np.log10(0.85 * power + 0.15 * np.roll(power, 1, axis=1))

    air = scene(seed)
    found = only("lag", problems(air, with_readings(air, smear)))
    assert "part of a beam" in found
    assert "settle_ms" in found


@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize(("error_db", "words"), [(8, "Raise"), (25, "Raise"), (-10, "Lower")])
def test_a_wrong_noise_floor_is_measured(averaged, error_db, words):
    for seed in SEEDS:
        air = scene(seed, snr_db=12)
        wrong = with_readings(averaging(air) if averaged else air, lambda dbm: dbm + error_db)
        found = only("noise", problems(air, wrong))
        assert f"{words} noise_dbm" in found
        assert any(f"about {abs(error_db) + off} dB" in found for off in range(-5, 4))


@pytest.mark.parametrize("sensitivity_dbm", [-80, -75, -70])
@pytest.mark.parametrize("seed", SEEDS)
def test_omitted_weak_readings_are_not_blamed_on_the_noise(seed, sensitivity_dbm):
    air = scene(seed, snr_db=30)
    deaf = with_readings(air, lambda dbm: np.where(dbm < sensitivity_dbm, np.nan, dbm))
    found = problems(air, deaf)
    assert set(found) <= {"gaps"}
    assert all("floor_dbm" in text for text in found.values())


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mirror_is_told_from_a_wrong_angle(seed):
    air = scene(seed)
    assert "phase_sign" in only("direction", problems(air, with_beams(air, lambda b: -b % 16)))
    elsewhere = only("direction", problems(air, known=Reference(id="ue-1", angle_deg=45)))
    assert "spacing" in elsewhere
    assert "mirror" not in elsewhere


@pytest.mark.parametrize(("axes", "words"), [(1, "The rows"), (2, "Each row"), ((1, 2), "sign")])
def test_each_mirror_of_a_planar_array_is_named(axes, words):
    air = scene(0, Array(64, 4, rows=8), elevation_deg=-20)
    flipped = with_beams(air, lambda b: np.flip(b.reshape(-1, 8, 8), axes).reshape(b.shape))
    known = Reference(id="ue-1", angle_deg=25, elevation_deg=-20)
    assert problems(air, known=known) == {}
    assert words in only("direction", problems(air, flipped, known))


@pytest.mark.parametrize("elements", [16, 32])
@pytest.mark.parametrize("seed", SEEDS)
def test_offsets_are_found_unless_they_are_calibrated(seed, elements):
    air = scene(seed, Array(elements, 4))
    response = np.exp(2j * np.pi * air.rng.random(elements))
    air.channels = air.channels * response.conj()
    assert "bscontrol calibrate" in only("offsets", problems(air))
    assert problems(air, response=response) == {}
    assert "no longer fits" in only("offsets", problems(air, response=response[::-1]))


def test_a_scrambled_order_shows_as_offsets():
    air = scene(0)
    order = air.rng.permutation(ARRAY.elements)
    assert "order" in only("offsets", problems(air, with_beams(air, lambda b: b[:, order])))


@given(
    st.sampled_from([Array(2, 1), Array(5, 3), Array(8, 2, rows=2), Array(4, 10, rows=4)]),
    st.lists(st.floats(-130, -20) | st.just(np.nan), min_size=1, max_size=7),
)
def test_readings_that_ignore_the_beams_never_pass(array, values):
    air = scene(0, array)
    assert problems(air, with_readings(air, lambda dbm: np.resize(values, dbm.shape)))


def test_every_reporter_is_awaited_on_every_sweep_so_that_none_comes_late():
    air, sweeps = scene(0), []
    assert problems(air, lambda sweep: sweeps.append(sweep) or air(sweep)) == {}
    assert {sweep.users for sweep in sweeps[1:]} == {air.users}
