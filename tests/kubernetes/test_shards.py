"""Two rendered shards behind the rendered router, with boards outside the pods."""

import json
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import httpx
import pytest

from bscontrol.client import Client
from hw_drivers.bridge.curve import write_keys
from hw_drivers.limits import MAX_MESSAGE_BYTES
from tests.hil.board import Board
from tests.hil.containers import engine
from tests.kubernetes.chart import of_kind, selected
from tests.kubernetes.pods import HOST, RELEASE, TOKENS, answers, bearer, running, shard
from tests.processes import PATIENCE_S, bridge, eventually

NORTH, SOUTH = shard("north"), shard("south")
PATIENT = {"command_timeout_ms": 20_000, "report_timeout_ms": 20_000}
SIM = {"driver": "sim", "elements": 16}
CURVE = {"key": "/keys/controller.key_secret", "peer": "/keys/board.key"}
# Names that are prefixes or patterns of each other, words of nginx's, or escaped in an address.
CELLS = {
    "north": {
        "lab": {"driver": "zmq", "command": f"tcp://{HOST}:6001", "feed": "tcp://*:5556"}
        | {"allow_plain": True, **PATIENT},
        "a.1": SIM,
        "default": SIM,
    },
    "south": {
        "lab-2": {"driver": "zmq", "command": f"tcp://{HOST}:6002", "feed": "tcp://*:5556"}
        | {"curve": CURVE, **PATIENT},
        "a": SIM,
        "ax1": SIM,
        "Zürich": SIM,
    },
}
DESIGN = {
    "array": {"elements": 16, "bits": 4},
    "users": [{"id": "a", "angle_deg": 10, "path_snr_db": 18}],
}
JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("controller", "board"):
        write_keys(folder, name)
    return folder


@pytest.fixture(scope="module")
def site(tmp_path_factory, keys):
    secret = f"{RELEASE}-keys"
    files = {name: (keys / name).read_text() for name in ("controller.key_secret", "board.key")}
    shards = {name: {"cells": cells} for name, cells in CELLS.items()}
    shards["south"]["keySecret"] = secret
    values = {"shards": shards, "podMonitor": {"enabled": True}}
    with running(values, tmp_path_factory.mktemp("pods"), {secret: files}) as started:
        yield started


@pytest.fixture
def http(site):
    with site.client() as client:
        yield client


def feed_of(site, name):
    service = f"{RELEASE}-feeds-{name}"
    (port,) = site.objects["Service", service]["spec"]["ports"]
    return f"tcp://{site.behind(service)}:{port['port']}"


def north_board(site, *options):
    return bridge(f"tcp://{HOST}:6001", feed_of(site, "north"), "--allow-plain", *options)


@pytest.fixture
def board():
    with Board(f"tcp://{HOST}:6001") as asked:
        yield asked


def wait_until_ready(http, name):
    eventually(lambda: http.get(f"/shards/{name}/readyz").status_code == 200)


def train(http, cell, **request):
    done = http.post(f"/v1/cells/{cell}/rounds", json=request)
    assert (done.status_code, done.json().get("cell")) == (200, cell), done.text
    return done.json()


def assert_problem(answer, status, words):
    assert answer.status_code == status, answer.text
    assert answer.headers["content-type"] == "application/problem+json"
    assert words in answer.json()["detail"]


def test_every_cell_is_reached_in_its_own_shard(http):
    assert http.get("/shards").json() == list(CELLS)
    for name, cells in CELLS.items():
        assert {cell["name"] for cell in http.get(f"/shards/{name}/v1/cells").json()} == set(cells)
        for cell in cells:
            assert http.get(f"/v1/cells/{cell}").json()["name"] == cell
            assert http.get(f"/v1/cells/{cell}/groups?unused=/v1/cells/a/").status_code == 200
    for stranger in ("a-1", "la", "lab-", "any", "north", "a.1.html"):
        assert_problem(http.get(f"/v1/cells/{stranger}"), 404, "no shard has that cell")
    assert_problem(http.get("/shards/west/v1/cells"), 404, "no such shard")


@pytest.mark.parametrize("prefix", ["", "/shards/south"])
@pytest.mark.parametrize("user", ["../../lab", "a//b", "50%25 ?#ü", "x.html"])
def test_a_users_name_passes_unchanged(http, prefix, user):
    path = f"{prefix}/v1/cells/a/users/{quote(user, safe='')}"
    assert http.put(path, json={"offset_db": 1}).json()["id"] == user
    http.delete(path).raise_for_status()


@pytest.mark.parametrize("path", ["/v1/cells", "/v1/events", "/metrics", "/healthz", "/readyz"])
def test_no_shard_speaks_for_the_whole_site(http, path):
    assert_problem(http.get(path), 404, "/shards/NAME/")


def test_a_single_shard_gets_every_route(site):
    site.play(RELEASE, "-alone", shards={"south": site.values["shards"]["south"]})
    url = f"http://{site.address(RELEASE + '-alone')}:8000"
    eventually(lambda: answers(f"{url}/healthz"))
    with site.client(url) as http:
        assert {cell["name"] for cell in http.get("/v1/cells").json()} == set(CELLS["south"])
        assert "console/main.js" in http.get("/").text
        assert_problem(http.get("/shards/north/"), 404, "no such shard")


def test_the_pages_are_served(http):
    assert 'href="shards/north/"' in http.get("/").text
    assert "console/main.js" in http.get("/shards/north", follow_redirects=True).text
    for path in ("/shards/north/console/main.js", "/docs", "/openapi.json"):
        assert http.get(path).status_code == 200
    assert "css" in http.get("/swagger/swagger-ui.css").headers["content-type"]


def test_the_client_gets_each_event_as_it_happens(site):
    for url in (site.url, f"{site.url}/shards/south"):
        client = Client(url, token=TOKENS["token"], timeout_s=PATIENCE_S)
        with client, client.events("Zürich") as events:
            for _ in range(2):
                done = client.cell("Zürich").train()
                event = next(each for each in events if each.type == "round")
                assert event.data["id"] == done.id


def test_the_router_takes_the_bodies_and_headers_that_the_service_takes(http):
    largest = json.dumps(DESIGN).ljust(MAX_MESSAGE_BYTES)
    assert http.post("/v1/design", content=largest, headers=JSON).status_code == 200
    assert_problem(http.post("/v1/design", content=largest + " ", headers=JSON), 413, "8 MiB")
    assert http.get("/v1/cells/a", headers={"X-Padding": "x" * 60_000}).status_code == 200


def test_tokens_and_origins_are_checked_through_the_router(site, http):
    rounds = "/v1/cells/a/rounds"
    assert_problem(http.get(rounds, headers={"Authorization": ""}), 401, "token")
    assert_problem(http.post(rounds, headers=bearer(TOKENS["read-token"])), 403, "read-only")
    assert_problem(http.post(rounds, headers={"Origin": "http://page.example"}), 403, "origin")
    assert http.post(rounds, headers={"Origin": site.url}).status_code == 200


def test_the_monitor_says_all_that_a_scrape_needs(site):
    (monitor,) = (each["spec"] for each in of_kind(site.objects, "PodMonitor").values())
    (endpoint,) = monitor["podMetricsEndpoints"]
    credentials = endpoint["authorization"]["credentials"]
    headers = bearer(site.secrets[credentials["name"]][credentials["key"]])
    targets = selected(site.objects, monitor["selector"]["matchLabels"])
    assert targets == [NORTH, SOUTH]
    for name in targets:
        url = site.port_url(name, endpoint["port"]) + endpoint["path"]
        assert "bscontrol_link_up" in httpx.get(url, headers=headers, trust_env=False).text


def test_no_pod_is_root_or_can_write_to_its_image(site):
    for name in (RELEASE, NORTH, SOUTH):
        assert set(engine("top", site.container(name), "huser").stdout.split()[1:]) == {"10001"}
        assert site.inspect(name)["HostConfig"]["ReadonlyRootfs"]


def test_a_pod_compiles_nothing(site, http):
    train(http, "default")
    same = "diff --recursive --brief /var/cache/bscontrol /data/kernels/build-*"
    engine("exec", site.container(NORTH), "sh", "-c", same)
    used = engine("exec", site.container(NORTH), "cat", "/proc/1/environ").stdout
    assert "NUMBA_CACHE_DIR=/data/kernels/build-" in used


def test_copied_kernels_are_kept_until_the_image_changes(site):
    script = """
        export KERNEL_COPY=/tmp/copies PATH=/tmp:$PATH
        ln -s /bin/true /tmp/bscontrol
        mkdir -p $KERNEL_COPY/build-old
        entrypoint
        touch "$(echo $KERNEL_COPY/build-*)/added"
        entrypoint
        ls $KERNEL_COPY $KERNEL_COPY/*/added
    """
    listed = engine("exec", site.container(NORTH), "sh", "-ec", script).stdout
    assert ("/added" in listed, "build-old" in listed) == (True, False)


def test_a_dead_board_leaves_its_shard_in_service(site, http, keys):
    curve = ("--key", keys / "board.key_secret", "--peer", keys / "controller.key")
    with bridge(f"tcp://{HOST}:6002", feed_of(site, "south"), *curve) as south_board:
        wait_until_ready(http, "south")
        assert train(http, "lab-2", users=["ue-1", "ue-2"])["status"] == "ok"
        south_board.kill()
    eventually(lambda: http.get("/shards/south/readyz").status_code == 503)
    assert_problem(http.post("/v1/cells/lab-2/rounds"), 503, f"tcp://{HOST}:6002")
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert site.passes(SOUTH, probe)
    assert train(http, "a")["status"] == "ok"


def test_a_killed_shard_spares_the_other_and_comes_back_as_it_was(site, http, board):
    group = "/v1/cells/lab/groups/video"
    with north_board(site):
        wait_until_ready(http, "north")
        http.put(group, json={"users": ["ue-1", "ue-2"]}).raise_for_status()
        codes = train(http, "lab", group="video")["beam"]["codes"]
        # A beam is stored just after its answer, and reading the history waits for that.
        http.get("/v1/cells/lab/rounds").raise_for_status()
        tag = http.get(group).json()["etag"]

    with http.stream("GET", "/v1/events?cell=a") as stream, ThreadPoolExecutor(1) as pool:
        killing = pool.submit(site.delete, NORTH)
        for _ in range(20):
            train(http, "a")
        killing.result()
        train(http, "a")
        refused = http.get(group)
        assert_problem(refused, 503, "shard-north")
        assert refused.headers["Retry-After"] == "1"
        for _ in range(3):
            assert http.post("/v1/design", json=DESIGN).status_code == 200

        with north_board(site):
            assert board.holding() is None  # so only the volume knows the beam
            site.play(NORTH)
            wait_until_ready(http, "north")
            assert board.holding() == codes
            back = http.get(group).json()
            assert (back["etag"], back["beam"]["codes"]) == (tag, codes)
            assert train(http, "lab", group="video")["status"] == "ok"

        last = train(http, "a")["id"]
        events = (json.loads(line[5:]) for line in stream.iter_lines() if line.startswith("data:"))
        rounds = (event["data"]["id"] for event in events if event["type"] == "round")
        assert last in rounds, "the other shard's stream broke"


def test_a_replaced_controller_cannot_steer_its_board(site, http, board):
    """As when its node is cut off from the cluster, but not from the board."""

    def steer(client, code):
        return client.put("/v1/cells/lab/beam", json={"codes": [0, code] * 32})

    with north_board(site), site.client(f"http://{site.address(NORTH + '-new')}:8000") as new:
        wait_until_ready(http, "north")
        steer(http, 1).raise_for_status()
        site.play(NORTH, "-new")
        try:
            eventually(lambda: answers(f"{new.base_url}/healthz") and steer(new, 2).is_success)
            assert steer(http, 3).is_error
            eventually(lambda: "fenced" in http.get("/shards/north/readyz").text)
            assert_problem(steer(http, 3), 503, "fenced")
            assert board.holding() == [0, 2] * 32
        finally:
            site.delete(NORTH + "-new")
