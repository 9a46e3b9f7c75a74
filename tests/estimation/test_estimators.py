"""The multipath and blind estimators, against the truth and plain statements of their models."""

from dataclasses import replace

import numpy as np
import pytest

from bscontrol.design.objective import snrs
from bscontrol.estimation.covariance import estimate_covariance, estimate_vector
from bscontrol.estimation.estimate import Estimate, Paths
from bscontrol.estimation.paths import estimate_paths
from bscontrol.estimation.pathsearch import _correlate
from bscontrol.model.limits import learn_receivers
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import samples_of
from bscontrol.numerics.cholesky import factorise, solve
from bscontrol.probing.codebook import dft_directions
from bscontrol.probing.probes import search_probes
from hw_drivers.array import Array
from hw_drivers.sim.channels import complex_normal, received
from hw_drivers.sim.receiver import Receiver

ARRAY = Array(32, 6)
GAINS, ACROSS = np.array([20, 6j, -4]), np.array([0.31, -0.55, 0.93])
CHANNEL = GAINS @ ARRAY.steering(ACROSS)


def sweep(
    channels, receiver=None, codebook=True, random=48, array=ARRAY, noise_dbm=-90.0, stated=0
):
    beams, probes = search_probes(array, None, codebook, random)
    signal = received(np.atleast_2d(channels), array.weights(beams))
    heard = (receiver or Receiver()).measure(signal, np.random.default_rng(0))
    noise = np.full(len(signal), noise_dbm)
    readings = Readings(("",) * len(signal), heard.rssi_dbm, heard.floored, noise, heard.iq)
    readings = replace(readings, samples=np.full(len(signal), stated or np.nan))
    return probes, samples_of(readings, learn_receivers(probes, [readings]))


def error(estimate, channel):
    """‖Δh‖²/‖h‖² at the best common phase."""
    turned = estimate.factor[0] * np.exp(1j * np.angle(np.vdot(estimate.factor[0], channel)))
    return np.linalg.norm(turned - channel) ** 2 / np.linalg.norm(channel) ** 2


def test_cholesky_solves_the_leading_block():
    rng = np.random.default_rng(0)
    half, vector = rng.normal(size=(6, 9)), rng.normal(size=6)
    matrix = half @ half.T
    expected, factor, found = (
        np.linalg.solve(matrix[:4, :4], vector[:4]),
        matrix.copy(),
        vector.copy(),
    )
    assert factorise(factor, 4)
    assert solve(factor, 4, found) == pytest.approx(expected @ vector[:4])
    assert found[:4] == pytest.approx(expected)
    assert not factorise(-matrix, 4)


def test_the_match_sums_over_probes_between_grid_points():
    rng = np.random.default_rng(0)
    table, terms, sums = rng.normal(size=(6, 10)), rng.normal(size=(4, 5)), np.empty((4, 6))
    _correlate(table, terms, sums, 0)
    between = (table + np.roll(table, -1, axis=0)) / 2
    atoms = between[:, :5] + 1j * between[:, 5:]
    b, power = atoms.conj() @ (terms[0] + 1j * terms[1]), np.abs(atoms) ** 2
    assert np.allclose(sums, [b.real, b.imag, power @ terms[2], power**2 @ terms[3]], atol=1e-4)


def test_paths_are_found_with_their_gains_and_relative_phases():
    (estimate,) = estimate_paths(*sweep(CHANNEL))
    paths = estimate.paths
    assert paths.across[:3] == pytest.approx(ACROSS, abs=0.005)
    assert paths.gains[:3] * abs(paths.gains[0]) / paths.gains[0] == pytest.approx(GAINS, abs=1)
    assert np.allclose(estimate.factor[0], paths.gains @ ARRAY.steering(paths.across))
    assert estimate.power == pytest.approx(np.linalg.norm(estimate.factor[0]) ** 2)


@pytest.mark.parametrize("rows", [1, 32])
def test_a_large_array_finds_a_strong_path_that_lies_on_a_codeword(rows):
    array, rng = Array(1024, 6, rows=rows), np.random.default_rng(0)
    own = np.transpose(dft_directions(array))[rng.integers(1024, size=12)]
    weak = 0.8 * array.steering(*rng.uniform(-1, 1, (2, 12)))
    channels = 2.5 * array.steering(*own.T) + weak
    estimates = estimate_paths(*sweep(channels, random=256, array=array))
    assert max(map(error, estimates, channels)) < 0.15


def test_the_fit_is_a_minimum_of_the_stated_cost():
    probes, samples = sweep(CHANNEL)
    (estimate,) = estimate_paths(probes, samples)
    amplitudes = samples.amplitudes[0]

    def residuals(unknowns):
        paths = Paths(np.pad(unknowns.reshape(-1, 3), ((0, 0), (0, 1))))
        signal = probes.weights.conj() @ (paths.gains @ ARRAY.steering(paths.across))
        expected = np.sqrt(np.abs(signal) ** 2 + estimate.pedestal + 0.7 * estimate.noise)
        errors = amplitudes - expected
        variances = estimate.noise / 2 + samples.noises[0, 2] * amplitudes * expected
        return errors / np.sqrt(variances + errors**2 / 50)

    found = estimate.paths.table[:, :3].ravel()
    slopes = [
        (residuals(found + step) - residuals(found)) / 1e-6 for step in 1e-6 * np.eye(len(found))
    ]
    step = np.linalg.lstsq(np.transpose(slopes), -residuals(found), rcond=1e-6)[0]
    assert np.sum(residuals(found) ** 2) - np.sum(residuals(found + step) ** 2) < 1


@pytest.mark.parametrize(
    ("estimator", "random", "iq"),
    [(estimate_paths, 48, False), (estimate_paths, 48, True), (estimate_vector, 160, False)],
)
def test_the_stated_error_is_the_real_one(estimator, random, iq):
    estimates = estimator(*sweep([CHANNEL / 2] * 60, Receiver(iq=iq), random=random))
    real = np.mean([error(estimate, CHANNEL / 2) for estimate in estimates])
    assert real < 0.015
    assert 0.5 < np.mean([estimate.error for estimate in estimates]) / real < 1.5


@pytest.mark.parametrize("estimator", [estimate_paths, estimate_vector])
@pytest.mark.parametrize(
    "receiver",
    [Receiver(loss=0.25), Receiver(floor_dbm=-70), Receiver(ceiling_dbm=-62), Receiver(step_db=3)],
    ids=["loss", "floor", "ceiling", "step"],
)
def test_missing_limited_and_coarse_readings_do_not_bias(estimator, receiver):
    estimates = estimator(*sweep([CHANNEL] * 20, receiver, random=192))
    assert np.median([error(estimate, CHANNEL) for estimate in estimates]) < 0.015
    power = np.mean([estimate.power for estimate in estimates])
    assert power == pytest.approx(np.linalg.norm(CHANNEL) ** 2, rel=0.07)


@pytest.mark.parametrize("estimator", [estimate_paths, estimate_vector])
def test_noise_above_its_setting_is_measured(estimator):
    estimates = estimator(*sweep([CHANNEL / 3] * 20, random=192, noise_dbm=-96.0))
    assert np.median([estimate.noise for estimate in estimates]) == pytest.approx(4, rel=0.3)


@pytest.mark.parametrize("fraction", np.linspace(-0.5, 0.5, 11))
def test_the_codebook_alone_gives_one_path_between_its_beams(fraction):
    across = (2 * (20 + fraction) + 1) / 32 - 1
    channel = 100 * ARRAY.steering(across)
    (estimate,) = estimate_paths(*sweep(channel, random=0))
    assert estimate.paths.across == pytest.approx([across], abs=0.1 / 16)


def test_a_start_rescues_hard_fits_and_spoils_none():
    rng = np.random.default_rng(2)
    gains, across = 15 * np.exp(2j * np.pi * rng.random((40, 3))), rng.uniform(-1, 1, (40, 3))
    channels = np.einsum("kl,kln->kn", gains, ARRAY.steering(across))
    tables = np.stack([gains.real, gains.imag, across + 0.004, 0 * across], axis=-1)
    start = [Estimate(channels[:1], Paths(table), 1.0) for table in tables]
    probes, samples = sweep(channels, codebook=False, random=48)
    plain, aided = (
        np.array([*map(error, estimate_paths(probes, samples, given), channels)]) < 0.02
        for given in ((), start)
    )
    assert aided[plain].all()
    assert (~aided).sum() < (~plain).sum() / 2


def test_any_vector_is_recovered_from_four_probes_an_element():
    channels = 16 * complex_normal(np.random.default_rng(1), (70, 32))
    estimates = estimate_vector(*sweep(channels, codebook=False, random=128))
    assert max(map(error, estimates, channels)) < 0.02


@pytest.mark.parametrize("estimator", [estimate_paths, estimate_vector])
def test_no_readings_give_no_channel_and_full_doubt(estimator):
    probes, samples = sweep(CHANNEL, Receiver(loss=1.0))
    (estimate,) = estimator(probes, samples)
    assert estimate.power < 1e-6
    assert estimate.error > 0.9
    with pytest.raises(ValueError, match="a reading each"):
        estimator(search_probes(ARRAY, None, True, 1)[1], samples)


@pytest.mark.parametrize("estimator", [estimate_paths, estimate_vector])
@pytest.mark.parametrize("noise_free", [False, True])
def test_a_signal_under_the_noise_is_read_through_a_receiver_that_averages(estimator, noise_free):
    weak = CHANNEL / 30  # 3 dB under the noise on a random beam
    receiver = Receiver(samples=256, noise_free=noise_free)
    estimates = estimator(*sweep([weak] * 20, receiver, random=192, stated=256 * noise_free))
    assert np.median([error(estimate, weak) for estimate in estimates]) < 0.03
    power = np.median([estimate.power for estimate in estimates])
    assert power == pytest.approx(np.linalg.norm(weak) ** 2, rel=0.15)


def test_paths_that_add_in_power_are_a_covariance_and_one_vector_is_not():
    apart = 12 * ARRAY.steering(ACROSS)
    channels = np.array([apart, np.pad(CHANNEL[None], ((0, 2), (0, 0)))])
    estimates = estimate_covariance(*sweep(channels, Receiver(samples=128), random=160))
    assert [len(estimate.factor) > 1 for estimate in estimates] == [True, False]
    steered = ARRAY.quantize(np.angle(apart))
    true, found = (snrs(ARRAY, each[None], steered) for each in (apart, estimates[0].factor))
    assert found == pytest.approx(true, rel=0.25)
