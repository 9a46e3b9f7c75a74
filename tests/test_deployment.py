"""What an operator meets: the backup command, the health checks and the first lines of the log."""

import json
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from tests.kubernetes import schema
from tests.manual import ROOT, blocks
from tests.processes import bridge, cell_table, environment, free_endpoint, free_port, service

CELL = "/v1/cells/default"


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("sqlite3"), reason="needs sqlite3: apt install sqlite3")
def test_a_backup_made_under_writes_restores_the_service(tmp_path):
    (backup,) = (block for block in blocks("operations", "sh") if block.startswith("sqlite3"))
    writing, copied = threading.Event(), threading.Event()

    def write(http):
        while not copied.is_set():
            http.post(f"{CELL}/rounds").raise_for_status()
            http.put(f"{CELL}/users/ue-3", json={"offset_db": 1}).raise_for_status()
            writing.set()

    with service(tmp_path) as running, ThreadPoolExecutor() as pool:
        http = running.http
        http.put(f"{CELL}/groups/video", json={"users": ["ue-1", "ue-2"]}).raise_for_status()
        # Megabytes, so that writes fall within the copying.
        rounds = [http.post(f"{CELL}/rounds").json()["id"] for _ in range(300)]
        record = http.get(f"{CELL}/rounds/{rounds[-1]}").raise_for_status().json()
        writer = pool.submit(write, http)
        try:
            assert writing.wait(60)
            subprocess.run(backup, shell=True, cwd=tmp_path / "data", check=True, timeout=60)
        finally:
            copied.set()
        writer.result()
        assert http.get("/healthz").json()["storage_problem"] is None

    (tmp_path / "new" / "data").mkdir(parents=True)
    (tmp_path / "data" / "copy.sqlite3").rename(tmp_path / "new" / "data" / "bscontrol.sqlite3")
    with service(tmp_path / "new") as restored:
        assert restored.http.get(f"{CELL}/groups/video").json()["users"] == ["ue-1", "ue-2"]
        assert restored.http.get(f"{CELL}/rounds/{rounds[-1]}").json() == record
        assert restored.http.post(f"{CELL}/rounds").json()["id"] > rounds[-1]


def test_compose_can_wait_for_every_service():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert not any(each.get("healthcheck", {}).get("disable") for each in services.values())
    port = free_port()
    *_, script = services["board"]["healthcheck"]["test"]
    check = [sys.executable, "-c", script.replace("5555", str(port))]
    with bridge(f"tcp://127.0.0.1:{port}", free_endpoint()):
        assert subprocess.run(check).returncode == 0
    assert subprocess.run(check, capture_output=True).returncode == 1


def test_the_images_health_check_ignores_the_port_variable_of_kubernetes():
    # It reads the variable, and stops short of calling a port that is not this test's.
    script, _ = (ROOT / "docker" / "healthcheck").read_text().split("\nfor connection")
    for value, port in {"tcp://127.0.0.9:80": b"8000\n", "9000": b"9000\n", "": b"8000\n"}.items():
        check = [sys.executable, "-c", f"{script}\nprint(port)"]
        assert subprocess.check_output(check, env=environment({"BSCONTROL_PORT": value})) == port


def test_the_chart_knows_every_setting_of_a_cell():
    committed = json.loads(schema.FILE.read_text(encoding="utf-8"))
    assert committed == schema.values_schema(), "run `make schema`"


def test_a_spacing_in_metres_is_pointed_out_at_the_start(tmp_path):
    config = cell_table("phaser", driver="sim", spacing=0.014) + cell_table("fine", driver="sim")
    with service(tmp_path, config, ready=False) as running:
        (note,) = (json.loads(line) for line in running.lines if "spacing" in line)
    assert (note["cell"], "looks like metres" in note["message"]) == ("phaser", True)
