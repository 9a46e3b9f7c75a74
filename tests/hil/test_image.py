"""The image, and the defaults of docker-compose.yml."""

import pytest

from tests.hil.containers import engine
from tests.processes import eventually

# Runs the service until its kernels are ready, with Numba saying what it loads and what it saves.
FIRST_START = """
mkfifo /tmp/log
NUMBA_DEBUG_CACHE=1 PYTHONUNBUFFERED=1 entrypoint serve --host 127.0.0.1 --data-dir /tmp/data \
    >/tmp/log 2>&1 &
sed '/kernels ready\\|kernels failed/q' /tmp/log
"""


@pytest.fixture
def controller(containers, cell):
    return containers["controller"]


def test_nothing_runs_as_root_or_can_change_the_install(containers):
    for container in containers.values():
        assert container.run("stat", "--format=%u", "/proc/1").stdout.strip() == "10001"
        writable = container.run("find", "/opt/bscontrol", "-writable", "!", "-type", "l")
        assert (writable.returncode, writable.stdout) == (0, "")


def test_only_the_api_is_published_and_only_on_loopback(containers):
    published = {
        (name, port, binding["HostIp"])
        for name, container in containers.items()
        for port, bindings in (container.inspect()["HostConfig"]["PortBindings"] or {}).items()
        for binding in bindings or []
    }
    assert published == {("controller", "8000/tcp", "127.0.0.1")}


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://page.example"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "page.example", "Origin": "http://page.example", "Sec-Fetch-Site": "same-origin"},
    ],
    ids=["origin", "fetch", "rebound name"],
)
def test_a_page_of_another_origin_cannot_retune_it(controller, http, cell, ramp, headers):
    own_page = {"Origin": str(http.base_url), "Sec-Fetch-Site": "same-origin"}
    http.put(f"{cell}/beam", json={"codes": ramp(1)}, headers=own_page).raise_for_status()
    assert http.put(f"{cell}/beam", json={"codes": ramp(2)}, headers=headers).status_code == 403
    assert http.get(f"{cell}/beam").json()["codes"] == ramp(1)


def test_the_bare_image_does_not_listen_without_a_token(controller):
    image = controller.inspect()["Image"]
    refused = engine("run", "--rm", "--network=none", image, check=False)
    assert (refused.returncode, "BSCONTROL_TOKEN" in refused.stderr) == (1, True)


@pytest.mark.parametrize(
    "options", [(), ("--read-only", "--user=4242")], ids=["plain", "read-only, another user"]
)
def test_the_first_start_compiles_nothing(controller, options):
    alone = ("--rm", "--network=none", "--tmpfs=/tmp:mode=1777", "--entrypoint=sh", *options)
    log = engine("run", *alone, controller.inspect()["Image"], "-c", FIRST_START).stdout
    assert "kernels ready" in log
    assert "[cache] data loaded" in log
    assert [line for line in log.splitlines() if "[cache] data saved" in line] == []


def test_the_health_check_follows_the_link(controller, containers, http):
    assert controller.health().returncode == 0
    containers["board"].do("stop")
    assert containers["board"].inspect()["State"]["ExitCode"] == 0
    eventually(lambda: http.get("/readyz").status_code == 503, 10)
    unhealthy = controller.health()
    assert (unhealthy.returncode, "tcp://board:5555" in unhealthy.stdout) == (1, True)
