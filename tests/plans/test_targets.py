"""The quality and probe counts of whole rounds, on fewer draws than the published figures."""

import numpy as np
import pytest

from hw_drivers.array import Array
from hw_drivers.files.offsets import read_offsets
from hw_drivers.sim.rays import read_rays
from tests.plans.rounds import STANDARD, draw, play


def means(groups, array=STANDARD):
    rounds = [play(channels, array=array, seed=seed) for seed, channels in enumerate(groups)]
    return np.mean([played.loss_db() for played in rounds]), np.mean([p.probes for p in rounds])


@pytest.mark.parametrize(
    ("users", "snr_db", "loss_db", "probes"),
    [(3, 18, 1.0, 112), (8, 18, 1.3, 136), (3, 6, 2.5, 256)],
)
def test_the_papers_channels(users, snr_db, loss_db, probes):
    loss, spent = means(draw(seed, users=users, snr_db=snr_db) for seed in range(200))
    assert loss <= loss_db
    assert spent <= probes


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "broadside_deg", "loss_db"),
    [("factory_60ghz", 170, 1.5), ("vehicular_73ghz", 90, 1.8)],
)
def test_ray_traced_channels(public_data, name, broadside_deg, loss_db):
    scenes = read_rays(public_data / f"{name}.csv").channels(STANDARD, broadside_deg)
    rng, groups = np.random.default_rng(0), []
    for scene in rng.choice(scenes, 150):
        reachable = scene[np.mean(np.abs(scene) ** 2, axis=1) > 0.01]
        groups.append(rng.choice(reachable, 4, replace=False) * 10 ** (18 / 20))
    loss, spent = means(groups)
    assert loss <= loss_db
    assert spent <= 160


def test_unknown_element_offsets(public_data):
    array = Array(32, 2)
    offsets = np.exp(1j * np.radians(read_offsets(public_data / "qca6310_offsets.csv")))
    loss, spent = means((draw(seed, array, snr_db=24) * offsets for seed in range(60)), array)
    assert loss <= 2.4
    assert spent <= 256


def test_blind_estimates_of_weak_users_survive_the_probes_that_follow():
    rounds = [play(draw(seed, snr_db=10), "blind", seed=seed) for seed in range(16)]
    losses = [played.loss_db() for played in rounds if set(played.statuses) == {"served"}]
    assert len(losses) >= 14
    assert np.quantile(losses, 0.9) < 3
