import numpy as np
import pytest

from hw_drivers.array import Array
from hw_drivers.sim.irregular import IrregularArray
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings

ARRAY = Array(32, 2)
ACROSS = np.linspace(-1, 1, 65)


def test_gains_span_25_db_depend_on_direction_and_fit_no_plane_wave():
    arrays = [IrregularArray.draw(ARRAY, np.random.default_rng(seed)) for seed in range(30)]
    responses = np.array([array.response(ACROSS, 0 * ACROSS) for array in arrays])
    gains_db = 20 * np.log10(np.abs(responses))
    assert np.ptp(gains_db, axis=2).mean() == pytest.approx(25, abs=1.5)
    assert np.ptp(gains_db, axis=1).mean() > 6
    assert np.mean(np.abs(responses) ** 2) == pytest.approx(1, abs=0.1)
    steered = np.abs(responses @ ARRAY.steering(ACROSS).conj().T).max(axis=2)
    assert np.mean((steered / np.abs(responses).sum(axis=2)) ** 2) < 0.3


def test_the_seed_fixes_a_cells_array():
    def gains(seed):
        settings = SimSettings(irregular=True, seed=seed, users=[{"id": "a", "angle_deg": 9}])
        return np.log10(np.abs(Scene(settings).channels()[0]))

    assert np.array_equal(gains(1), gains(1))
    assert np.std(gains(1) - gains(2)) > 0.3
