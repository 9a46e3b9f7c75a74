import numpy as np
import pytest

from bscontrol.offline.design import design_offline, redesign
from bscontrol.offline.users import Given
from bscontrol.plans.methods import METHODS
from bscontrol.plans.plan import TaskError
from bscontrol.probing.codebook import dft_directions
from hw_drivers.array import Array
from hw_drivers.sim.receiver import Receiver
from tests.plans.rounds import at_angles, draw, loss_db, play, random_offsets, snr_db

ARRAY = Array(36, 6)
CODEBOOK = np.angle(ARRAY.steering(*dft_directions(ARRAY)))  # not on the code grid
RANDOM = np.random.default_rng(0).uniform(-10, 10, (180, 36))


def logged(channels, probes, receiver=None, seed=0):
    signal = channels.conj() @ np.exp(1j * probes).T / 6
    heard = (receiver or Receiver()).measure(signal, np.random.default_rng(seed))
    return [
        Given(
            f"log-{row}",
            rssi_dbm=heard.rssi_dbm[row],
            floored=heard.floored[row],
            noise_dbm=-90.0,
        )
        for row in range(len(channels))
    ]


@pytest.mark.parametrize("method", METHODS)
def test_users_by_angle_channel_and_readings_share_a_beam(method):
    channels, probes = at_angles([25.0, -40.0, 3.0], 20, ARRAY), np.vstack([RANDOM, CODEBOOK[::-1]])
    users = [
        Given("angle", angle_deg=25.0, path_snr_db=20.0),
        *logged(channels[1:2], probes),
        Given("channel", channel=channels[2]),
    ]
    outcome = design_offline(ARRAY, users, method, probes)
    coarse = method == "subarray"
    assert [user.id for user in outcome.users] == ["angle", "log-0", "channel"]
    assert [user.angle_deg for user in outcome.users] == pytest.approx([25, -40, 3], abs=2)
    assert np.allclose(outcome.users[0].channel, channels[0])
    assert np.array_equal(outcome.users[2].channel, channels[2])
    assert outcome.users[2].path_snr_db == pytest.approx(20, abs=0.1)
    assert loss_db(ARRAY, channels, outcome.chosen.codes) < (6 if coarse else 1.2)
    true_db = snr_db(ARRAY, channels, outcome.chosen.codes).min()
    assert outcome.chosen.min_snr_db == pytest.approx(true_db, abs=2 if coarse else 0.5)


@pytest.mark.parametrize(
    ("probes", "receiver", "allowed_db"),
    [
        (CODEBOOK, None, 2.0),
        (CODEBOOK, Receiver(floor_dbm=-80), 2.2),
        (np.angle(ARRAY.steering(ARRAY.direction(np.arange(-90, 91)))), None, 2.0),
        (RANDOM[:64], None, 1.0),
        (RANDOM, Receiver(loss=0.4), 1.2),
    ],
    ids=["codebook", "floor", "degree-steps", "random", "gaps"],
)
def test_any_kind_of_log_gives_a_good_beam(probes, receiver, allowed_db):
    losses = []
    for seed in range(15):
        channels = draw(seed, ARRAY, snr_db=24)
        outcome = design_offline(ARRAY, logged(channels, probes, receiver, seed), probes=probes)
        losses.append(loss_db(ARRAY, channels, outcome.chosen.codes))
        assert outcome.geometry_fits
    assert np.median(losses) < allowed_db


def test_a_weak_user_in_a_log_of_random_beams_is_told_from_noise():
    channels = at_angles([25.0, -40.0, 3.0], [18, 5, -60], ARRAY)
    outcome = design_offline(ARRAY, logged(channels, RANDOM), probes=RANDOM)
    assert [user.status for user in outcome.users] == ["served", "served", "unreachable"]


def test_a_log_from_an_array_with_offsets_is_solved_blind():
    response = random_offsets(ARRAY)
    channels = draw(1, ARRAY, snr_db=28) * response.conj()
    outcome = design_offline(ARRAY, logged(channels, RANDOM), probes=RANDOM)
    assert (outcome.chosen.method, outcome.geometry_fits) == ("blind", False)
    assert loss_db(ARRAY, channels, outcome.chosen.codes) < 1.3


@pytest.mark.parametrize("method", METHODS)
def test_an_offset_raises_a_users_snr(method):
    users = [Given("a", 6.0, 25.0, None, 18.0), Given("b", 0.0, -40.0, None, 18.0)]
    first, second = design_offline(ARRAY, users, method).users
    assert first.predicted_snr_db - second.predicted_snr_db == pytest.approx(6, abs=1)


def test_more_directions_than_elements_fails_subarray_alone():
    users = [Given(str(angle), angle_deg=angle, path_snr_db=10.0) for angle in range(-50, 50, 20)]
    with pytest.raises(TaskError, match="5 directions"):
        design_offline(Array(4, 6), users, "subarray")
    assert [each.method for each in design_offline(Array(4, 6), users).candidates] == ["multipath"]


def test_a_zero_channel_is_unreachable():
    zero = Given("zero", channel=np.zeros(36, complex))
    assert design_offline(ARRAY, [zero]).chosen is None
    outcome = design_offline(ARRAY, [zero, Given("a", angle_deg=0.0, path_snr_db=0.0)])
    assert [user.status for user in outcome.users] == ["unreachable", "served"]


ROW = {"rssi_dbm": np.linspace(-90, -50, 36), "noise_dbm": -90.0}


@pytest.mark.parametrize(
    ("user", "method", "probes", "problem"),
    [
        ({}, "auto", None, "'a': give exactly one of"),
        ({"angle_deg": 3.0}, "auto", None, "both angle_deg and path_snr_db"),
        ({"angle_deg": np.nan, "path_snr_db": 1.0}, "auto", None, "finite"),
        ({"channel": np.ones(36), **ROW}, "auto", CODEBOOK, "exactly one of"),
        ({"channel": np.ones(5)}, "auto", None, "36 entries, not 5"),
        ({"channel": np.full(36, 2e10j)}, "auto", None, "channel is beyond"),
        (ROW, "auto", None, "needs probes_deg"),
        (ROW, "auto", RANDOM, "180 probes and 36 readings"),
        (ROW, "auto", CODEBOOK[:, :5], "36 finite phases"),
        (ROW, "auto", [[0.0] * 36, [0.0]], "36 finite phases"),
        ({"rssi_dbm": ROW["rssi_dbm"]}, "auto", CODEBOOK, "needs noise_dbm"),
        (ROW, "subarray", RANDOM[:36], "DFT codebook"),
        (ROW, "blind", CODEBOOK, "random phases"),
    ],
)
def test_unusable_input_says_why(user, method, probes, problem):
    with pytest.raises(TaskError, match=problem):
        design_offline(ARRAY, [Given("a", **user)], method, probes)


@pytest.mark.parametrize(("method", "allowed_db"), [("multipath", 1.5), ("subarray", 7)])
def test_a_recorded_round_can_be_designed_by_another_method(method, allowed_db):
    played = play(at_angles([25.0, -40.0, 3.0], [18, -60, 0]))
    sweeps = [*zip([sweep.beams for sweep in played.sweeps], played.readings, strict=True)]
    outcome = redesign(method, played.task, sweeps)
    assert [user.status for user in outcome.users] == played.statuses
    assert loss_db(played.task.array, played.channels[[0, 2]], outcome.chosen.codes) < allowed_db


def misordered(shift, seed):
    """16 steered beams and 16 random ones, whose readings are `shift` places out."""
    array, rng = Array(8, 6), np.random.default_rng(seed)
    steered = np.angle(array.steering(np.linspace(-1, 1, 16, endpoint=False)))
    probes = np.vstack([steered, rng.uniform(0, 2 * np.pi, (16, 8))])
    signal = at_angles(rng.uniform(-50, 50, 2), 15, array).conj() @ np.exp(1j * probes).T / 8**0.5
    rows = np.roll(Receiver().measure(signal, rng).rssi_dbm, shift, axis=1)
    users = [Given(str(n), rssi_dbm=row, noise_dbm=-90.0) for n, row in enumerate(rows)]
    return design_offline(array, users, probes=probes).users


@pytest.mark.parametrize(("shift", "least", "most"), [(0, 0, 0), (1, 30, 40), (16, 40, 40)])
def test_readings_that_are_out_of_order_do_not_pass_quietly(shift, least, most):
    """One place out, 82% of 300 users are flagged: to the steered beams it is a small turn."""
    users = [user for seed in range(20) for user in misordered(shift, seed)]
    assert least <= sum(user.status == "suspect" or bool(user.warning) for user in users) <= most


@pytest.mark.parametrize("probes", [RANDOM[:36], CODEBOOK], ids=["random", "codebook"])
def test_users_with_no_line_of_sight_are_not_called_stuck(probes):
    rng = np.random.default_rng(0)
    for _ in range(40):
        paths = 5 * ARRAY.steering(rng.uniform(-1, 1, 6))
        powers = (np.abs(paths.conj() @ np.exp(1j * probes).T / 6) ** 2).sum(axis=0)
        rssi_dbm = np.round(10 * np.log10(powers + 1) - 90)
        user = Given("a", rssi_dbm=rssi_dbm, noise_dbm=-90.0)
        assert design_offline(ARRAY, [user], probes=probes).users[0].status == "served"
