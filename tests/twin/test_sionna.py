"""The service and the bridge on a traced street, judged by Sionna RT's channel and geometry.

Nothing here uses bscontrol's model of an array, nor the example's conversion to it.
"""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from sionna import rt

from examples import sionna_twin as street
from tests.processes import bridge, eventually, free_endpoint, service, zmq_cell

CELL = "/v1/cells/lab"
USERS = ["ue-1", "ue-2"]
SNR_DB = 10


@pytest.fixture(scope="module")
def responses():
    """Steps × users × elements × tones, in units of SNR, as the manual scales a file."""
    standing, *walking = street.trace([street.STANDING, *street.WALKING])
    traced = np.array([(standing, step) for step in walking], complex)
    median = np.median(np.mean(np.abs(traced) ** 2, axis=(2, 3)))
    return traced * np.sqrt(10 ** (SNR_DB / 10) / median)


@pytest.fixture(scope="module")
def playing(tmp_path_factory):
    folder, ends = tmp_path_factory.mktemp("twin"), (free_endpoint(), free_endpoint())
    subprocess.run([sys.executable, street.__file__, folder / "street.npy"], check=True)
    config = zmq_cell(*ends, rows=street.ROWS, command_timeout_ms=10_000, report_timeout_ms=5000)

    @contextmanager
    def play(*flags):
        file = ("--channels", folder / "street.npy", "--rows", street.ROWS, "--snr-db", SNR_DB)
        with bridge(*ends, *file, "--samples", 64, *flags):
            running.wait_until_ready()
            yield running.http
        eventually(lambda: not running.http.get(CELL).json()["link"]["up"])

    with service(folder, config, ready=False) as running:
        yield play


def snr_db(response, beam):
    """Of each user. Our codes go row by row from the top, and along each row towards −y."""
    array = rt.PlanarArray(
        num_rows=street.ROWS, num_cols=street.COLUMNS, pattern="iso", polarization="V"
    )
    _, y, z = np.array(array.normalized_positions)
    weights = np.empty(len(y), complex)
    weights[np.lexsort((-y, -z))] = np.exp(2j * np.pi * np.array(beam["codes"]) / 2 ** beam["bits"])
    received = np.einsum("...et,e->...t", response, weights / np.sqrt(len(y)))
    return 10 * np.log10(np.mean(np.abs(received) ** 2, axis=-1))


def fair_share_db(response):
    """What users far apart would all get from a beam with free amplitudes and a true channel."""
    alone = np.linalg.norm(response, 2, axis=(-2, -1)) ** 2 / street.TONES
    return -10 * np.log10(np.sum(1 / alone, axis=-1))


def sight_deg(place):
    """The direct path's azimuth from broadside, and its elevation."""
    x, y, z = np.subtract(place, street.ARRAY_AT)
    return np.degrees([np.arctan2(y, x) - street.FACING, np.arctan2(z, np.hypot(x, y))])


@pytest.mark.parametrize("step", [0, 20, 40])
def test_a_round_finds_both_users_and_serves_them(playing, responses, step):
    with playing("--snapshot", step) as http:
        done = http.post(f"{CELL}/rounds", json={"users": USERS}).json()
    assert done["status"] == "ok"
    true_db = snr_db(responses[step], done["beam"])
    assert true_db.min() > fair_share_db(responses[step]) - 1.5
    assert done["min_snr_db"] == pytest.approx(true_db.min(), abs=1)
    places = street.STANDING, street.WALKING[step]
    for user, place, user_db in zip(done["users"], places, true_db, strict=True):
        assert [user["angle_deg"], user["elevation_deg"]] == pytest.approx(sight_deg(place), abs=2)
        assert user["measured_snr_db"] == pytest.approx(user_db, abs=1)


def test_a_tracked_beam_follows_the_walker(playing, responses):
    def shortfalls_db(beam):
        """At each step of the walk."""
        return fair_db - snr_db(responses, beam).min(axis=1)

    fair_db = fair_share_db(responses)
    with playing("--snapshot-ms", 250) as http:
        http.put(f"{CELL}/groups/pair", json={"users": USERS, "track": True}).raise_for_status()
        first_db = shortfalls_db(http.post(f"{CELL}/rounds", json={"group": "pair"}).json()["beam"])
        later = (first_db.argmin() + 20) % len(responses)
        assert first_db[later] > 6
        eventually(lambda: shortfalls_db(http.get(f"{CELL}/beam").json())[later] < 2, 30)
        http.delete(f"{CELL}/groups/pair").raise_for_status()
