"""The whole product: the service and its board as separate processes."""

import resource
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from bscontrol.store.store import FILE_NAME
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings
from tests.processes import (
    PATIENCE_S,
    bridge,
    cell_table,
    command,
    eventually,
    free_endpoint,
    service,
    zmq_cell,
)

LAB, DEFAULT = "/v1/cells/lab", "/v1/cells/default"
NAMED = {"users": ["ue-1", "ue-2", "ue-3"]}


@pytest.fixture
def ends():
    return free_endpoint(), free_endpoint()


def holding(command_endpoint):
    """The codes on a bridged board, by its own account."""
    with zmq.Context() as context, context.socket(zmq.REQ) as asking:
        asking.rcvtimeo, asking.linger = 1000 * PATIENCE_S, 0
        asking.connect(command_endpoint)
        asking.send_json({"v": 1, "id": 1, "op": "hello"})
        return asking.recv_json().get("holding")


@pytest.mark.long
@pytest.mark.parametrize("method", ["subarray", "auto"])
def test_a_call_trains_a_beam_on_ray_traced_channels(tmp_path, public_data, ends, method):
    rays = public_data / "factory_60ghz.csv"
    world = SimSettings(rays=rays, broadside_deg=170, users=4, seed=5, snr_db=24)
    flags = ("--rays", rays, "--broadside", 170, "--users", 4, "--seed", 5, "--snr-db", 24)
    with bridge(*ends, *flags, "--max-beams", 40), service(tmp_path, zmq_cell(*ends)) as running:
        done = running.http.post(f"{LAB}/rounds", json={"method": method}).json()
        assert (done["status"], holding(ends[0])) == ("ok", done["beam"]["codes"])
    scene = Scene(world)
    gains = scene.channels().conj() @ world.array.weights(np.array(done["beam"]["codes"]))
    true = dict(zip(scene.users, 20 * np.log10(np.abs(gains)), strict=True))
    assert {u["id"]: u["measured_snr_db"] for u in done["users"]} == pytest.approx(true, abs=1.2)


@pytest.mark.long
def test_the_service_outlives_its_board(tmp_path, ends):
    config = zmq_cell(*ends, command_timeout_ms=3000) + cell_table("default", driver="sim")
    with service(tmp_path, config, ready=False) as running:
        http = running.http
        for answer in (http.get("/readyz"), http.post(f"{LAB}/rounds")):
            assert answer.status_code == 503
            assert "cell lab" in answer.json()["detail"]
            assert "retry-after" in answer.headers
        assert http.post(f"{DEFAULT}/rounds").json()["status"] == "ok"

        with bridge(*ends) as board:
            running.wait_until_ready()
            codes = http.post(f"{LAB}/rounds").json()["beam"]["codes"]
            board.popen.send_signal(signal.SIGSTOP)
            late = http.put(f"{LAB}/beam", json={"codes": [1] * 64})
            assert late.status_code in (503, 504)
            assert ends[0] in late.json()["detail"]
            board.kill()
        assert http.get(f"{LAB}/beam").json()["codes"] == codes
        with bridge(*ends):
            eventually(lambda: holding(ends[0]) == codes)


@pytest.mark.long
def test_a_waiting_cell_delays_no_other_and_overload_is_refused(tmp_path, ends):
    config = zmq_cell(*ends, report_timeout_ms=60_000, queue_length=1, queue_timeout_ms=600_000)
    config += cell_table("default", driver="sim")
    with ThreadPoolExecutor(2) as pool, bridge(*ends), service(tmp_path, config) as running:
        http = running.http
        codes = http.put(f"{LAB}/beam", json={"codes": [3] * 64}).json()["codes"]
        stuck = [pool.submit(http.post, f"{LAB}/rounds", json={"users": ["x"]}) for _ in range(2)]
        eventually(lambda: 'queue_length{cell="lab"} 1' in http.get("/metrics").text)
        refused = http.post(f"{LAB}/rounds")
        assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
        assert http.post(f"{DEFAULT}/rounds").json()["status"] == "ok"
        assert not any(call.done() for call in stuck)

        assert running.stop() == 0
        assert [call.result().status_code for call in stuck] == [503, 503]
        assert holding(ends[0]) == codes


@pytest.mark.long
def test_acknowledged_changes_and_the_beam_survive_a_kill(tmp_path, ends):
    with bridge(*ends), service(tmp_path, zmq_cell(*ends)) as running:
        codes = running.http.post(f"{LAB}/rounds").json()["beam"]["codes"]
        user = running.http.put(f"{LAB}/users/far", json={"offset_db": 4}).json()
        group = running.http.put(f"{LAB}/groups/g", json=NAMED).json()
        running.kill()
    with bridge(*ends), service(tmp_path, zmq_cell(*ends)) as running:
        assert holding(ends[0]) == codes
        assert running.http.get(f"{LAB}/users/far").json() == user
        assert running.http.get(f"{LAB}/groups/g").json()["etag"] == group["etag"]


@pytest.mark.long
def test_a_second_service_on_the_folder_or_the_port_is_refused(tmp_path):
    with service(tmp_path, ready=False) as running:
        port = running.url.rpartition(":")[2]
        same_folder = command("serve", "--port", 0, "--data-dir", tmp_path / "data")
        same_port = command("serve", "--port", port, "--data-dir", tmp_path / "other")
    for refused, words in ((same_folder, "in use by another"), (same_port, "--port")):
        assert refused.returncode == 1
        (line,) = refused.stderr.splitlines()
        assert words in line


@pytest.mark.long
def test_a_cell_that_cannot_open_is_named(tmp_path, ends):
    config = tmp_path / "site.toml"
    config.write_text(zmq_cell(*ends) + zmq_cell(free_endpoint(), ends[1], "roof"))
    refused = command("serve", "--config", config, "--port", 0, "--data-dir", tmp_path)
    assert refused.returncode == 1
    assert f"error: cell roof: cannot bind {ends[1]}" in refused.stderr


@pytest.mark.long
def test_a_damaged_file_is_reported_and_beams_are_still_served(tmp_path):
    path = tmp_path / "data" / FILE_NAME
    path.parent.mkdir()
    path.write_bytes(b"not a database " * 1000)
    with service(tmp_path) as running:
        assert running.http.post(f"{DEFAULT}/rounds").json()["applied"]
        assert FILE_NAME in running.http.get("/readyz").json()["storage_problem"]
        assert "bscontrol_storage_ok 0" in running.http.get("/metrics").text
        assert running.http.put(f"{DEFAULT}/groups/g", json=NAMED).status_code == 503
        assert running.http.get(f"{DEFAULT}/groups").json() == []
    assert path.read_bytes() == b"not a database " * 1000


@pytest.mark.long
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_is_reported_and_recovered_from(tmp_path):
    def limit_files_to(size):
        resource.prlimit(running.popen.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with service(tmp_path) as running:
        http = running.http
        http.put(f"{DEFAULT}/groups/before", json=NAMED).raise_for_status()
        limit_files_to(1)
        codes = http.post(f"{DEFAULT}/rounds", json={"group": "before"}).json()["beam"]["codes"]
        refused = http.put(f"{DEFAULT}/groups/during", json=NAMED)
        assert (refused.status_code, "free some space" in refused.json()["detail"]) == (503, True)
        assert http.post(f"{DEFAULT}/groups/before/activate").status_code == 200
        assert http.get("/healthz").json()["storage_problem"]
        limit_files_to(resource.RLIM_INFINITY)
        eventually(lambda: http.get("/healthz").json()["storage_problem"] is None)
        running.kill()
    with service(tmp_path) as running:
        assert [g["name"] for g in running.http.get(f"{DEFAULT}/groups").json()] == ["before"]
        assert running.http.get(f"{DEFAULT}/beam").json()["codes"] == codes


def test_a_stop_does_not_wait_for_event_readers(tmp_path):
    with service(tmp_path) as running, running.http.stream("GET", "/v1/events") as stream:
        assert running.stop(signal.SIGINT) == 0
        assert stream.read() == b": open\n\n"
    assert not [line for line in running.lines if '"level": "info"' not in line]
