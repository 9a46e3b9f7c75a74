"""Real flowgraphs as receivers, and frames that only a fault would bring."""

import json
import struct
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from hw_drivers.array import Array
from hw_drivers.bridge.gnuradio import read_frame
from hw_drivers.bridge.messages import MessageError
from hw_drivers.bridge.settings import MeterSettings
from tests.hw_drivers.peers import controller, random_beams
from tests.processes import Process, cell_table, free_endpoint, service

SYSTEM_PYTHON = "/usr/bin/python3"
ARRAY = Array(8, 6)
SINKS = {
    "pub": {},
    "push": {"sink": "push"},
    "keyed": {"key": "power"},
    "tagged": {"tags": True},
    "linear": {"item": "linear"},
    "pub_msg": {"sink": "pub_msg"},
    "push_msg": {"sink": "push_msg"},
    "dict": {"sink": "pub_msg", "entries": {"freq": 1e9, "level": -20.0, "snr": 21.0}},
    "samples": {"item": "samples"},
    "complex": {"item": "complex"},
    "short": {"item": "short"},
    "int": {"item": "int"},
}


@contextmanager
def flowgraph(meters):
    probe = [SYSTEM_PYTHON, "-c", "import zmq, gnuradio.zeromq"]
    if not Path(SYSTEM_PYTHON).exists() or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs the system's GNU Radio: apt install gnuradio")
    script = Path(__file__).with_name("flowgraph.py")
    with Process(script, json.dumps(meters), program=[SYSTEM_PYTHON]) as running:
        _, *sinks, board = running.expect("ready").split()
        yield sinks, board


@pytest.fixture(scope="module")
def bench():
    with flowgraph(list(SINKS.values())) as (sinks, board):
        yield dict(zip(SINKS, sinks, strict=True)), board


async def listen(bench, sink, **settings):
    sinks, board = bench
    meter = {"user": "ue-1", "endpoint": sinks[sink], "timeout_ms": 20_000} | settings
    async with controller(board, meters=[meter]) as (driver, listener):
        await driver.sweep(1, random_beams(3, ARRAY.elements))
    return listener


@pytest.mark.parametrize(
    ("sink", "settings"),
    [
        ("pub", {"offset_db": -30}),
        ("push", {"offset_db": -30, "socket": "pull"}),
        ("keyed", {"offset_db": -30}),
        ("tagged", {"offset_db": -30, "format": "tagged"}),
        ("linear", {"offset_db": -30 - 10 * np.log10(50), "unit": "linear"}),
        ("pub_msg", {"offset_db": -30, "format": "message"}),
        ("push_msg", {"offset_db": -30, "format": "message", "socket": "pull"}),
        ("dict", {"offset_db": -30, "format": "message", "field": "level"}),
    ],
)
async def test_every_stock_sink_is_a_receiver(bench, sink, settings):
    listener = await listen(bench, sink, **settings)
    assert listener.drops == []
    [report] = listener.reports
    np.testing.assert_allclose(report.rssi_dbm, [-50] * 3, atol=0.01)


@pytest.mark.parametrize(
    ("sink", "settings", "named"),
    [
        ("tagged", {}, 'Pass Tags on: set format = "tagged"'),
        ("pub", {"format": "tagged"}, 'Pass Tags off: set format = "stream"'),
        ("pub_msg", {}, 'a message sink: set format = "message"'),
        ("pub", {"format": "message"}, 'set format = "stream"'),
        ("dict", {"format": "message"}, "several numbers: set `field`"),
        ("pub", {"unit": "linear"}, 'set unit = "db"'),
        ("samples", {}, "wrong item type: its values scatter about zero"),
        ("complex", {}, "wrong item type: every second value is zero"),
        ("short", {}, "wrong item type"),
        ("int", {}, "wrong item type"),
    ],
)
async def test_a_wrong_item_type_or_tag_setting_is_named(bench, sink, settings, named):
    listener = await listen(bench, sink, **settings)
    assert listener.reports == []
    cause, detail = listener.drops[0]
    assert cause == "mismatch"
    assert "the meter of ue-1" in detail
    assert named in detail


async def test_the_wrong_socket_type_is_named_after_one_wait(bench):
    listener = await listen(bench, "push", timeout_ms=500)
    [(cause, detail)] = listener.drops
    assert cause == "silent_meter"
    assert '"pull" for PUSH' in detail


@pytest.mark.long
def test_a_round_through_the_service_with_two_flowgraphs_for_users(tmp_path):
    angles = {"ue-1": 25.0, "ue-2": -40.0}
    with flowgraph([{"angle_deg": angle} for angle in angles.values()]) as (sinks, board):
        config = cell_table("lab", driver="zmq", command=board, feed=free_endpoint(), noise_dbm=-90)
        config += "wiring.settle_ms = 40\ncommand_timeout_ms = 10000\n"
        for user, sink in zip(angles, sinks, strict=True):
            config += f'[[cells.lab.meters]]\nuser = "{user}"\nendpoint = "{sink}"\n'
            config += "offset_db = -30\ntimeout_ms = 10000\n"
        with service(tmp_path, config) as running:
            result = running.http.post("/v1/cells/lab/rounds", json={}).json()
    assert result["status"] == "ok"
    channels = 100 * ARRAY.steering(ARRAY.direction(list(angles.values())))
    beam = ARRAY.weights(np.array(result["beam"]["codes"]))
    true_snr_db = 20 * np.log10(abs(channels.conj() @ beam))
    assert true_snr_db.min() > 45  # two orthogonal users can have 46 dB each
    for user, snr_db in zip(result["users"], true_snr_db, strict=True):
        assert user["angle_deg"] == pytest.approx(angles[user["id"]], abs=2)
        assert user["measured_snr_db"] == pytest.approx(snr_db, abs=0.5)


@pytest.mark.parametrize(
    ("frame", "values"),
    [
        (b"\x04" + struct.pack(">d", -61.5), [-61.5]),
        (b"\x03" + struct.pack(">i", -61), [-61]),
        (b"\x07\x02\x00\x01p\x04" + struct.pack(">d", -61.5), [-61.5]),
        (b"\x09\x07\x02\x00\x01p\x04" + struct.pack(">d", -61.5) + b"\x06", [-61.5]),
    ],
    ids=["double", "integer", "pair", "dict"],
)
def test_a_message_may_hold_a_single_number(frame, values):
    assert read_frame(frame, "message").tolist() == values


def double(value):
    return b"\x04" + struct.pack(">d", value)


def symbol(text):
    return b"\x02" + struct.pack(">H", len(text)) + text.encode()


def dictionary(link=b"\x09", **entries):
    """Before 3.9 a dict was a plain list of pairs, with the link 07."""
    pairs = (link + b"\x07" + symbol(name) + value for name, value in entries.items())
    return b"".join(pairs) + b"\x06"


def vector(values, written=">f4"):
    item = 10 if np.dtype(written).kind == "c" else 8  # c32 or f32, however wide it is written
    head = b"\x0a" + struct.pack(">BIBB", item, len(values), 1, 0)
    return head + np.asarray(values, written).tobytes()


@pytest.mark.parametrize("link", [b"\x07", b"\x09"])
def test_the_power_among_several_numbers_is_found_by_name_or_not_at_all(link):
    power, snr = double(-60), double(21)
    for entries in ({"rssi": power, "snr": snr}, {"snr": snr, "Power_dBm": power}):
        assert read_frame(dictionary(link, **entries), "message").tolist() == [-60]
    unclear = dictionary(link, level=power, snr=snr)
    pdu = b"\x07" + unclear + vector([-50, -51])
    assert read_frame(pdu, "message").tolist() == [-50, -51]
    assert read_frame(b"\x07" + unclear + double(-50), "message").tolist() == [-50]
    for frame in (unclear, pdu):
        assert read_frame(frame, "message", "level").tolist() == [-60]
        with pytest.raises(MessageError, match=r"named 'rssi'.* among level, snr$"):
            read_frame(frame, "message", "rssi")
    for frame, remedy in (
        (unclear, "among level, snr"),
        (dictionary(link, rssi=power, rsrp=snr), "among rssi, rsrp"),
        (b"\x07" + power + snr, "alone"),
        (b"\x08\0\0\0\2" + power + snr, "alone"),
        (b"\x0c\0\0\0\3" + symbol("rssi") + snr + power, "alone"),
    ):
        with pytest.raises(MessageError, match=f"several numbers.* {remedy}$"):
            read_frame(frame, "message")


def test_a_streams_meter_has_no_field():
    with pytest.raises(ValueError, match='needs format = "message"'):
        MeterSettings(user="a", endpoint="tcp://127.0.0.1:1", field="rssi")


@pytest.mark.parametrize(
    ("real", "complex_"), [(">f8", ">c16"), (">f4", ">c8")], ids=["3.8", "3.9"]
)
def test_vectors_are_read_as_each_release_writes_them(real, complex_):
    rng = np.random.default_rng(0)
    for size in [0, 1, 2, 3, 4, 5] * 40:
        powers = rng.uniform(-90, -40, size + 1).round(rng.integers(4)).astype(np.float32)
        taps = (rng.normal(size=size).round() * rng.choice([0, 1, 0.1])).astype(np.float32)
        for extra in (vector(taps, real), vector(taps + 1j * taps[::-1], complex_)):
            pdu = b"\x07" + dictionary(b"\x07", taps=extra) + vector(powers, real)
            assert read_frame(pdu, "message").tolist() == powers.tolist()
            for source in (b"\x01", symbol("head0")):
                tag = bytes(8) + symbol("taps") + extra + source
                tagged = b"\xf0\x5f\x01" + struct.pack("<QQ", 0, 2) + 2 * tag + powers.tobytes()
                assert read_frame(tagged, "tagged").tolist() == powers.tolist()
    with pytest.raises(MessageError, match="items of type complex"):
        read_frame(b"\x07\x06" + vector([1 + 1j], complex_), "message")


@pytest.mark.parametrize(
    ("frame", "expected", "named"),
    [
        (b"\x06", "message", "no number"),
        (b"\x0a\x00\x00\x00\x00\x01\x01\x00\x07", "message", "uint8"),
        (b"\x07" * 10**6, "message", "stream"),
        (b"\x0a\x08\xff\xff\xff\xff\x01\x00", "message", "stream"),
        (b"\xf0\x5f\x01" + struct.pack("<QQ", 0, 2**63), "tagged", "cut short"),
        (struct.pack("=f", np.nan), "stream", "item type"),
    ],
    ids=["nil", "bytes", "deep", "long", "many tags", "nan"],
)
def test_a_hostile_frame_is_refused(frame, expected, named):
    with pytest.raises(MessageError, match=named):
        read_frame(frame, expected)
