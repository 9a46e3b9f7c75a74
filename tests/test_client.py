import asyncio
import shutil
import socket
import subprocess
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from bscontrol import models
from bscontrol.client import AsyncCell, AsyncClient, Cell, Client, ClientError, ServiceError
from tests.processes import Service, cell_table, eventually, free_port

TOKEN = "a-token-for-tests"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The URL of a service with TLS and a token, and its certificate."""
    if not shutil.which("openssl"):
        pytest.skip("making a certificate needs openssl")
    folder = tmp_path_factory.mktemp("client")
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(
        ["openssl", *request.split(), *names], cwd=folder, check=True, capture_output=True
    )
    users = '[[cells.lab.users]]\nid = "ue-1"\nangle_deg = 25\n[[cells.lab.users]]\nid = "ue-2"\n'
    (folder / "config.toml").write_text(cell_table("lab", driver="sim", elements=16) + users)
    options = [
        "--port",
        "0",
        "--config",
        "config.toml",
        "--tls-cert",
        "cert.pem",
        "--tls-key",
        "key.pem",
    ]
    with Service("serve", *options, env={"BSCONTROL_TOKEN": TOKEN}, cwd=folder) as running:
        running.connect().close()
        yield running.url, folder / "cert.pem"


@pytest.fixture(scope="module")
def client(secured):
    url, certificate = secured
    with Client(url, token=TOKEN, verify=certificate) as connected:
        eventually(connected.ready)
        yield connected


@pytest.fixture
def cell(client):
    return client.cell()


def test_a_round_becomes_the_beam_and_a_record(cell):
    first, second = cell.train(method="subarray"), cell.train(["ue-1"], max_probes=40, apply=False)
    assert cell.beam().codes == cell.info().beam.codes == first.beam.codes
    assert [user.id for user in second.users] == ["ue-1"]
    assert sum(len(sweep.beams) for sweep in cell.round(second.id).sweeps) == second.probes
    page = cell.rounds(limit=1)
    assert page.rounds == [second]
    assert cell.rounds(limit=1, before=page.next_before).rounds == [first]


def test_a_beam_may_be_a_numpy_array(cell):
    assert cell.set_beam(np.arange(16, dtype=np.int16)).codes == list(range(16))


def test_a_slot_reaches_the_service_which_wants_a_fixed_codebook(cell):
    with pytest.raises(ServiceError, match="only a board with a fixed codebook takes one"):
        cell.set_slot(np.int16(3))


@pytest.mark.parametrize(
    "name", ["video", "a/b", "..", "50% ?#", "%2F", "Zoë\u2028用户", "x/activate"]
)
def test_any_name_reaches_its_own_group_and_user(cell, name):
    assert cell.set_group(name, ["ue-1"], method="multipath").name == name
    trained = cell.train(group=name, apply=False)
    assert cell.activate(name).codes == trained.beam.codes
    assert [group.etag for group in cell.groups()] == [cell.group(name).etag]
    cell.delete_group(name)
    assert cell.groups() == []

    assert cell.set_user(name, offset_db=3) == cell.user(name)
    assert name in [user.id for user in cell.users()]
    cell.delete_user(name)
    assert name not in [user.id for user in cell.users()]


def test_events_after_subscribing_are_not_missed(client, cell):
    with client.events("lab") as events:
        trained = cell.train(["ue-1", "gone\u2028away"])
        event = next(event for event in events if event.type == "round")
    assert models.Round.model_validate(event.data) == trained


def test_retries_tags_members_and_resumed_events(client, cell):
    made = cell.set_group("shared", ["ue-1"], if_absent=True)
    joined = cell.join("shared", "a/users/b", if_match=made.etag)
    user = cell.set_user("ue-2", offset_db=1)
    cell.delete_user("ue-2", if_match=user.etag)
    for stale in (
        partial(cell.set_group, "shared", ["ue-2"], if_absent=True),
        partial(cell.set_group, "shared", ["ue-2"], if_match=made.etag),
        partial(cell.leave, "shared", "ue-1", if_match=made.etag),
        partial(cell.delete_group, "shared", if_match=made.etag),
        partial(cell.set_user, "ue-2", if_match=user.etag),
        partial(cell.set_user, "ue-1", if_absent=True),
    ):
        with pytest.raises(ServiceError, match="HTTP 412"):
            stale()
    assert cell.leave("shared", "a/users/b", if_match=joined.etag).etag == made.etag

    with client.events() as events:
        done = cell.train(group="shared", idempotency_key="first")
        seen = next(events)
    assert cell.train(group="shared", idempotency_key="first") == done
    cell.train()
    assert cell.rounds(group="shared").rounds == [done]
    with client.events(last_event_id=seen.id) as events:
        assert next(events).data["id"] == done.id
    with client.events(last_event_id=0) as events:
        assert next(events).type == "missed"
    cell.delete_group("shared")
    with pytest.raises(ValueError, match="Idempotency-Key is printable ASCII"):
        cell.train(idempotency_key="two\nlines")


@pytest.mark.parametrize(("blocking", "awaiting"), [(Client, AsyncClient), (Cell, AsyncCell)])
def test_the_twins_have_the_same_calls(blocking, awaiting):
    blocking, awaiting = ({n for n in dir(kind) if n[0] != "_"} for kind in (blocking, awaiting))
    assert blocking == awaiting


async def test_the_async_client(secured, client):
    async with AsyncClient(secured[0], token=TOKEN, verify=secured[1]) as twin:
        assert await twin.ready()
        cell = await twin.cell()
        async with twin.events("lab") as events:
            one, same = await asyncio.gather(*(cell.train(idempotency_key="twin") for _ in "12"))
            beam = await anext(events)
        assert one == same
        assert beam.data["codes"] == (await cell.beam()).codes == one.beam.codes
        async with twin.events(last_event_id=beam.id) as events:
            assert (await anext(events)).data["id"] == one.id
        assert await cell.clear_calibration() is None
        with pytest.raises(ServiceError, match="no group"):
            await cell.activate("absent")
        with pytest.raises(ServiceError, match="no cell"):
            async with twin.events("absent"):
                pass
    async with AsyncClient(f"127.0.0.1:{free_port()}") as absent:
        assert not await absent.ready()
        with pytest.raises(ClientError, match="is `bscontrol serve` running"):
            await absent.cells()


def test_calibration_and_diagnosis(cell):
    reference = models.Reference(id="ue-1", angle_deg=25)
    assert cell.diagnose(reference).findings
    measured = cell.calibrate(models.CalibrationRequest(users=[reference]))
    assert cell.calibration() == measured
    cell.clear_calibration()
    assert cell.info().calibration == "none"


def test_design_and_reports(client, cell):
    user = models.DesignUser(id="a", angle_deg=0, path_snr_db=10)
    request = models.DesignRequest(array=models.ArrayInfo(elements=10, bits=3), users=[user])
    assert client.design(request).min_snr_db == pytest.approx(20)
    assert cell.report({"sweep": 1, "user": "ue-1", "rssi_dbm": [-60, None]}).dropped == 1


def test_a_problem_carries_its_document(client, cell):
    with pytest.raises(ServiceError) as caught:
        cell.train(["ghost"])
    assert caught.value.status == 409
    assert caught.value.problem.round.users[0].status == "silent"
    with pytest.raises(ServiceError, match="HTTP 404"), client.events("absent"):
        pass


def test_the_token_and_the_certificate_are_both_needed(secured):
    url, certificate = secured
    with Client(url, verify=certificate) as anonymous, pytest.raises(ServiceError, match="401"):
        anonymous.cells()
    with Client(url, token=TOKEN) as wary, pytest.raises(ClientError, match="CERTIFICATE_VERIFY"):
        wary.cells()


def test_loopback_does_not_go_through_a_proxy(secured, monkeypatch):
    monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    with Client(secured[0], token=TOKEN, verify=secured[1]) as direct:
        assert direct.cell().name == "lab"


def test_a_service_that_is_absent_or_mute():
    with Client(f"127.0.0.1:{free_port()}") as absent:
        assert not absent.ready()
        with pytest.raises(ClientError, match="is `bscontrol serve` running"):
            absent.cells()
    with (
        socket.create_server(("127.0.0.1", 0)) as mute,
        Client(f"127.0.0.1:{mute.getsockname()[1]}", timeout_s=0.2) as waiting,
        pytest.raises(ClientError, match="timed out"),
    ):
        waiting.cells()


def test_some_other_web_server(tmp_path):
    (tmp_path / "v1").mkdir()
    (tmp_path / "v1" / "cells").write_text("<html>")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with Client(f"127.0.0.1:{server.server_port}") as lost:
            with pytest.raises(ClientError, match="does not answer as this bscontrol would"):
                lost.cells()
            with pytest.raises(ServiceError, match="HTTP 404"):
                lost.cell("lab").info()
        server.shutdown()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"url": "tcp://127.0.0.1:5555"}, "is not a URL like"),
        ({"url": "http://127.0.0.1:port"}, "is not a URL like"),
        ({"token": "two\nlines"}, "printable ASCII"),
        ({"verify": "absent.pem"}, "cannot read certificates from absent.pem"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Client(**options)
