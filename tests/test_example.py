"""The example scheduler, on a real service."""

import re
import runpy
import subprocess
import sys

import numpy as np
import pytest

from bscontrol.client import Client
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings
from tests.manual import ROOT
from tests.processes import PATIENCE_S, cell_table, environment, service

EXAMPLE = ROOT / "examples" / "scheduler.py"


def test_it_shows_joins_and_a_split_on_the_default_cell(tmp_path):
    with service(tmp_path) as running:
        env = environment({"BSCONTROL_URL": running.url})
        printed = subprocess.check_output(
            [sys.executable, EXAMPLE], env=env, text=True, timeout=PATIENCE_S
        )
        groups = running.http.get("/v1/cells/default/groups").json()
    assert "ue-3 joins slot-1" in printed
    assert re.search(r"slot-1 misses its target; ue-\d costs it", printed)
    assert [group["track"] for group in groups] == [True, True]


@pytest.mark.long
def test_a_changing_audience_has_its_target_on_the_true_channel(tmp_path):
    settings, target_snr_db = {"users": 16, "snr_db": 24.0}, 30
    scene, rng = Scene(SimSettings(**settings)), np.random.default_rng(0)
    channels = dict(zip(scene.users, scene.channels(), strict=True))
    best_snr_db = {user: 20 * np.log10(np.linalg.norm(h)) for user, h in channels.items()}
    config = cell_table("lab", driver="sim", **settings)
    with service(tmp_path, config) as running, Client(running.url) as client:
        scheduler = runpy.run_path(str(EXAMPLE))["Scheduler"](client.cell(), target_snr_db)
        for _ in range(5):
            audience = rng.choice(scene.users, 12, replace=False).tolist()
            scheduler.frame([*audience, "ghost"])
            groups = scheduler.groups()
            placed = [user for group in groups for user in group.users]
            able = {user for user in audience if best_snr_db[user] > target_snr_db + 3}
            assert len(placed) == len(set(placed))
            assert able <= set(placed) <= set(audience)
            for group in groups:
                weights = scene.array.weights(np.array(group.beam.codes))
                least = min(abs(np.vdot(channels[user], weights)) for user in group.users)
                assert 20 * np.log10(least) > target_snr_db - 1.5
