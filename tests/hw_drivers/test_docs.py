"""The examples of docs/protocol.md and docs/boards.md, as they stand on the page."""

import sys
import tomllib

import numpy as np
import pytest

from hw_drivers.array import Array
from hw_drivers.bridge.curve import CurveSettings
from hw_drivers.bridge.messages import decode_report
from hw_drivers.bridge.settings import BridgeSettings, MeterSettings, ZmqSettings
from hw_drivers.wiring import Wiring
from tests.hw_drivers.peers import controller
from tests.manual import blocks
from tests.processes import Process, eventually, free_endpoint, service

PYTHON = [sys.executable, "-c"]


def on_free_ports(text, command, feed):
    return text.replace("tcp://127.0.0.1:5555", command).replace("tcp://127.0.0.1:5556", feed)


def test_the_board_on_the_protocol_page_is_trained_and_restored_by_the_service(tmp_path):
    [source], [config] = blocks("protocol", "python"), blocks("protocol", "toml")
    assert len(source.splitlines()) <= 40
    endpoints = free_endpoint(), free_endpoint()
    config = on_free_ports(config, *endpoints) + "report_timeout_ms = 1000\n"
    with service(tmp_path, config, ready=False) as running:
        with Process(source, *endpoints, program=PYTHON) as board:
            running.wait_until_ready()
            result = running.http.post("/v1/cells/lab/rounds").json()
            latched = f"latched {result['beam']['codes']}\n"
            eventually(lambda: board.lines[-1:] == [latched])
        with Process(source, *endpoints, program=PYTHON) as restarted:
            assert restarted.expect("latched") == latched

    array, angles = Array(16, 5), [25, -40]
    beam = array.weights(np.array(result["beam"]["codes"]))
    snr_db = 20 + 20 * np.log10(abs(array.steering(array.direction(angles)).conj() @ beam))
    assert result["status"] == "ok"
    assert [user["angle_deg"] for user in result["users"]] == pytest.approx(angles, abs=1)
    assert [user["measured_snr_db"] for user in result["users"]] == pytest.approx(snr_db, abs=0.1)
    assert snr_db.min() > 27.5  # half of the array's gain each would be 29 dB


def test_the_example_reports_are_valid():
    [examples] = blocks("protocol", "json")
    users = [decode_report([line.encode()]).user for line in examples.splitlines()]
    assert users == ["ue-1", "ue-2", "ue-3", "4"]


@pytest.mark.parametrize("text", [text for text in blocks("boards", "toml") if "[cells" in text])
def test_the_example_cells_are_valid(text):
    cell = tomllib.loads(text)["cells"]["lab"]
    assert cell.pop("driver") == "zmq"
    ZmqSettings(**{key: cell[key] for key in cell.keys() - {"noise_dbm", "spacing"}})


async def test_the_example_adapter_file_and_reporter_work_together(tmp_path):
    adapter, reporter = blocks("boards", "python")
    [config] = (text for text in blocks("boards", "toml") if "[options]" in text)
    command, feed, on_air = free_endpoint(), free_endpoint(), free_endpoint()
    (tmp_path / "myboard.py").write_text(adapter)
    (tmp_path / "board.toml").write_text(on_free_ports(config, command, feed))
    (tmp_path / "rssi").write_text("-61.5\n")
    flags = ("myboard:MyBoard", "--config", "board.toml", "-o", "port=tty", "--on-air", on_air)
    with (
        Process("bridge", *flags, cwd=tmp_path),
        Process(reporter, "ue-1", "rssi", on_air, feed, program=PYTHON, cwd=tmp_path),
    ):
        async with controller(command, feed=feed) as (driver, listener):
            for sweep in range(1000):  # until the reporter has subscribed
                await driver.sweep(sweep, np.arange(16, dtype=np.int16)[None])
                if listener.reports:
                    break
    report = listener.reports[0]
    assert (report.user, report.beams.tolist(), report.rssi_dbm.tolist()) == ("ue-1", [0], [-61.5])
    written = (tmp_path / "tty").read_text().splitlines()
    assert (written[0], *written[15:17]) == ("PHASE 1 84.375", "PHASE 16 0.0", "LATCH")


@pytest.mark.parametrize(
    "model", [ZmqSettings, BridgeSettings, MeterSettings, CurveSettings, Wiring]
)
def test_every_setting_is_described(model):
    assert all(field.description for field in model.model_fields.values())
