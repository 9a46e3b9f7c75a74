import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bscontrol.estimation.pathfit import _interpolate
from bscontrol.probing.aiming import aimed_beams, sensing_beams, with_slopes
from bscontrol.probing.probes import Probes, random_beams, search_probes, sector_beams
from hw_drivers.array import Array


def gains(array, beams, across, up=0.0):
    return np.abs(array.steering(across, up).conj() @ array.weights(beams).T) ** 2


def test_later_random_beams_continue_the_sequence():
    array = Array(10, 3)
    assert np.array_equal(random_beams(array, 5, 7), random_beams(array, 12)[7:])
    assert np.array_equal(np.unique(random_beams(array, 12)), np.arange(8))


@pytest.mark.parametrize("array", [Array(64, 6), Array(7, 2), Array(20, 4, rows=4)], ids=str)
def test_the_dictionary_gives_the_response_in_any_direction(array):
    rng = np.random.default_rng(0)
    weights = np.exp(2j * np.pi * rng.random((30, array.elements)))
    response = rng.random(array.elements) * np.exp(1j * rng.random(array.elements))
    first, later = Probes(array, weights[:20], response), Probes(array, weights[20:], response)
    assert first.dictionary.shape[-1] == 20
    table = first.join(later).dictionary
    rows, columns = table.shape[:2]

    def exact(across, up):
        wave = array.steering(2 * across / columns, 2 * up / rows)
        middle = wave[array.rows // 2 * array.columns + array.columns // 2]
        return (weights * response).conj() @ (wave / middle)

    for across, up in rng.uniform(-30, 30, (10, 2)):
        atom = np.zeros((3, 60), np.float32)
        _interpolate(table.reshape(rows, columns, 60), across, up, atom)
        value, slope, _ = atom[:, :30] + 1j * atom[:, 30:]
        true_slope = (exact(across + 1e-4, up) - exact(across, up)) / 1e-4
        assert np.linalg.norm(value - exact(across, up)) < 0.015 * np.linalg.norm(value)
        assert np.linalg.norm(slope - true_slope) < 0.05 * np.linalg.norm(slope)


@pytest.mark.parametrize("array", [Array(64, 6), Array(36, 2), Array(64, 3, rows=8)], ids=str)
def test_only_beams_that_are_not_steered_compare_phases(array):
    assert not search_probes(array, None, True, 0)[1].compares_phases
    assert search_probes(array, None, True, 8)[1].broad == 8


@pytest.mark.parametrize("array", [Array(256, 6), Array(256, 6, rows=16)], ids=str)
def test_sector_beams_leave_no_direction_dark(array):
    beams, (across, up) = sector_beams(array, 40), np.random.default_rng(0).uniform(-1, 1, (2, 500))
    assert len(beams) <= 40
    assert gains(array, beams, across, up).max(axis=1).min() > 40 / 5


def test_aimed_beams_light_every_path_through_a_calibration():
    array, response = Array(64, 6), np.exp(1j * np.arange(64) ** 2)
    waves = array.steering([0.3, -0.52, 0.8]) * response.conj()
    parts = with_slopes(array, waves[:2] * [[0.95], [0.3]])
    beams = aimed_beams(array, [parts], users=1, count=40, seed=1)
    strong, weak, elsewhere = np.mean(np.abs(waves.conj() @ array.weights(beams).T) ** 2, axis=1)
    assert strong > 20
    assert weak > 2
    assert 0.2 < elsewhere < 1


def test_sensing_beams_show_a_small_move_of_a_weak_user_as_of_a_strong_one():
    array, across = Array(64, 6), np.array([0.3, -0.52])
    beams = sensing_beams(array, (array.steering(across) * [[1], [100]])[:, None], 16)
    before, after = (gains(array, beams, across + move) ** 0.5 for move in (0, 0.2 / 32))
    assert (np.mean((after - before) ** 2, axis=1) > 0.5).all()
    unaimed = random_beams(array, 16)
    before, after = (gains(array, unaimed, across + move) ** 0.5 for move in (0, 0.2 / 32))
    assert (np.mean((after - before) ** 2, axis=1) < 0.2).all()


def test_one_set_of_probes_does_not_wait_for_the_dictionary_of_another():
    begun, released = threading.Event(), threading.Event()

    class Slow(Probes):
        def __len__(self):
            begun.set()
            assert released.wait(30)
            return super().__len__()

    array = Array(8, 3)
    weights = array.weights(random_beams(array, 4))
    with ThreadPoolExecutor(1) as thread:
        slow = thread.submit(lambda: Slow(array, weights).dictionary)
        assert begun.wait(30)
        quick = Probes(array, weights).dictionary
        released.set()
        assert np.array_equal(slow.result(), quick)
