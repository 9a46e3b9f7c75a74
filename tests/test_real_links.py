"""Real links from end to end: REST, the service, ZeroMQ, and a board in a process of its own."""

import json

import numpy as np
import pytest

from bscontrol.design.bound import snr_bound
from bscontrol.lab.quality.evaluation import gap_db
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings
from tests.processes import bridge, command, eventually, free_endpoint, service, zmq_cell

pytestmark = pytest.mark.long

LAB = "/v1/cells/lab"


@pytest.fixture
def ends():
    return free_endpoint(), free_endpoint()


def board(folder, ends, **world):
    lines = [f"{key} = {json.dumps(value, default=str)}" for key, value in world.items()]
    (folder / "board.toml").write_text("\n".join(lines), encoding="utf-8")
    return bridge(*ends, "--config", folder / "board.toml")


def train(running, world, users, **options):
    """The round, and how far its beam is below the bound."""
    done = running.http.post(f"{LAB}/rounds", json={"users": users, **options}).json()
    assert done["status"] == "ok", done
    scene = Scene(SimSettings(**world))
    channels = scene.channels()[[scene.users.index(user) for user in users]]
    codes = np.array(done["beam"]["codes"], np.int16)
    return done, gap_db(scene.array, channels, codes, snr_bound(channels))


def test_weak_users_on_a_wide_band_are_served_and_remembered(tmp_path, public_data, ends):
    world = {"channels": public_data / "canyon_28ghz_1x64.npy", "snr_db": -3, "samples": 128}
    users = list(Scene(SimSettings(**world)).users[:4])
    with board(tmp_path, ends, **world), service(tmp_path, zmq_cell(*ends)) as running:
        done, gap = train(running, world, users)
        assert done["min_snr_db"] < 10
        assert gap < 2
        again, gap = train(running, world, users[:3], reuse=True)
        assert again["probes"] < done["probes"] / 2
        assert gap < 2


def test_offsets_are_learnt_kept_over_a_restart_and_forgotten(tmp_path, ends):
    world = {"users": 16, "phase_error_deg": 180, "snr_db": 12, "samples": 128, "seed": 2}
    first, second, third, fourth = np.reshape([f"ue-{n + 1}" for n in range(16)], (4, 4)).tolist()
    with board(tmp_path, ends, **world):
        with service(tmp_path, zmq_cell(*ends)) as running:
            assert train(running, world, first)[0]["probes"] > 200
            train(running, world, second)
            learnt = eventually(lambda: running.http.get(LAB).json()["learnt_array"])
            assert (learnt["kind"], learnt["doubted"]) == ("offsets", False)
        with service(tmp_path, zmq_cell(*ends)) as running:
            done, gap = train(running, world, third)
            assert (done["probes"] < 200, gap < 1.6) == (True, True)
            assert [user["angle_deg"] for user in done["users"]] == [None] * 4
            replayed = command("replay", done["id"], "--url", running.url)
            assert f"This is the beam of round {done['id']}" in replayed.stdout

            assert running.http.delete(f"{LAB}/memory").status_code == 204
            assert running.http.get(LAB).json()["learnt_array"] is None
            assert train(running, world, fourth)[0]["probes"] > 200
