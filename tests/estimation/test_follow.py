"""The tracker's refit, and the splitting of a channel into waves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.estimation.estimate import Estimate, Paths
from bscontrol.estimation.plane_waves import beamwidths, energy, split_waves
from bscontrol.estimation.trails import Move, Trails
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import ReceiverModel, samples_of
from hw_drivers.array import Array

ARRAYS = [Array(32, 6), Array(64, 6, rows=8)]
TABLE = np.array([[100, 0, 0.3, -0.4], [0, 40, -0.5, 0.2]])


def channel_of(array, table):
    paths = Paths(table)
    return paths.gains @ array.steering(paths.across, paths.up)


def refit(array, paths, rssi_db, *expected, lead=0.0):
    """`rssi_db` maps the probes' weights to their readings over the noise."""
    channel = channel_of(array, TABLE)
    trails = Trails(array, [Estimate(channel[None], paths, energy(channel))], None)
    beams = trails.probes(20)
    rssi = rssi_db(array.weights(beams))[None]
    samples = samples_of(
        Readings(("",), rssi, np.zeros(rssi.shape, bool), np.zeros(1)), [ReceiverModel()]
    )
    return trails.follow(beams, samples, [Move(*expected)], lead)[0]


@pytest.mark.parametrize("array", ARRAYS, ids=str)
@pytest.mark.parametrize("turn", np.arange(6))
def test_moved_and_turned_paths_are_recovered_from_amplitudes(array, turn):
    moved = TABLE + np.array([0, 0, 0.4 / array.columns, -0.3 / array.rows * (array.rows > 1)])
    moved[1, :2] = 40 * np.cos(turn), 40 * np.sin(turn)
    truth = channel_of(array, moved)
    found = refit(
        array, Paths(TABLE), lambda weights: 20 * np.log10(np.abs(weights @ truth.conj()))
    )
    (channel,), table = found.estimate.factor, found.estimate.paths.table
    assert abs(np.vdot(channel, truth)) ** 2 > 0.995 * energy(truth) * energy(channel)
    assert found.estimate.power == pytest.approx(energy(truth), rel=0.05)
    assert beamwidths(array, table[:, 2:] - moved[:, 2:]).max() < 0.05
    np.testing.assert_allclose(channel_of(array, table), channel, atol=1e-3)
    assert found.unexplained < 0.001
    assert found.stride > 3


@pytest.mark.parametrize("array", ARRAYS, ids=str)
def test_the_channel_ahead_has_its_strongest_path_further_along(array):
    move = np.array([0.2, -0.1 * (array.rows > 1)])
    step = np.zeros_like(TABLE)
    step[0, 2:] = 2 * move / [array.columns, array.rows]
    now, later = (channel_of(array, TABLE + times * step) for times in (1, 3))

    def read(weights):
        return 20 * np.log10(np.abs(weights @ now.conj()))

    found = refit(array, Paths(TABLE), read, 0.25, *move, lead=2.0)
    assert found.unexplained_before < 0.001
    assert [found.across, found.up] == pytest.approx(move, abs=0.005)
    assert energy(found.ahead[0] - later) < 0.002 * energy(later)


@given(
    st.sampled_from([Array(2, 1), Array(7, 3), Array(6, 2, rows=3), Array(4, 10, rows=4)]),
    st.lists(st.floats(-310, 310) | st.just(np.nan), min_size=20, max_size=20),
    st.booleans(),
)
def test_no_readings_make_a_trail_infinite(array, readings, with_paths):
    paths = Paths(TABLE) if with_paths else None
    found = refit(array, paths, lambda _: np.array(readings))
    assert np.isfinite(
        [*found.estimate.factor[0], *found.estimate[2:], *found.ahead[0], *found[2:]]
    ).all()


@pytest.mark.parametrize("array", ARRAYS, ids=str)
def test_waves_are_found_through_a_known_response(array):
    rng = np.random.default_rng(0)
    response = rng.uniform(0.7, 1.3, array.elements) * np.exp(6j * rng.random(array.elements))
    channel = channel_of(array, TABLE) * response.conj()
    waves = split_waves(array, channel, response, 2)
    assert beamwidths(array, waves.directions - TABLE[:, 2:]).max() < 0.01
    assert energy(waves.rest) < 1e-3 * energy(channel)
    np.testing.assert_allclose(waves.parts.sum(axis=0) + waves.rest, channel)
