import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hw_drivers.array import Array
from hw_drivers.bridge import commands
from hw_drivers.bridge.messages import MessageError, decode_report, encode_report, parse_report
from hw_drivers.bridge.recent import Recent
from hw_drivers.driver import Report
from tests.hw_drivers.peers import random_beams

WHO = {"sweep": 901, "user": "ue-1"}


@pytest.fixture(params=["decoded", "frame"])
def parse(request):
    if request.param == "decoded":
        return parse_report
    return lambda value: decode_report([json.dumps(value).encode()])


def test_a_plain_report_with_a_gap_and_an_unknown_field(parse):
    report = parse(WHO | {"rssi_dbm": [-71, None, -58.5], "colour": {"deep": [1]}})
    np.testing.assert_array_equal(report.rssi_dbm, [-71, np.nan, -58.5])
    assert (report.sweep, report.user, report.beams, report.last) == (901, "ue-1", None, False)


def test_every_optional_field(parse):
    fields = {"user": 7, "beams": [18, 17], "rssi_dbm": [-55, -61], "noise_dbm": -88, "last": True}
    report = parse(WHO | fields)
    assert (report.user, report.noise_dbm, report.last) == ("7", -88, True)
    assert report.beams.tolist() == [18, 17]


@pytest.mark.parametrize("field", ["beams", "iq", "rsrp", "floored", "noise_dbm", "last"])
def test_an_optional_field_may_be_null(parse, field):
    report = parse(WHO | {"rssi_dbm": [-60], field: None})
    assert report.rssi_dbm.tolist() == [-60]
    assert report.last is False


def test_whole_numbers_may_be_written_as_doubles(parse):
    report = parse({"sweep": 2.0**53 - 1, "user": 7.0, "beams": [3.0], "rsrp": [97.0]})
    assert (report.sweep, report.user, report.beams.tolist()) == (2**53 - 1, "7", [3])
    assert report.rssi_dbm.tolist() == [-59.5]


def test_a_board_may_write_its_numbers_as_doubles_too():
    fields = {"ok": True, "boot": "b", "elements": 2.0, "bits": 6.0, "max_beams": 8.0}
    assert commands.validate(commands.Hello, fields).model_dump_json(exclude_none=True) == (
        '{"elements":2,"bits":6,"max_beams":8}'
    )
    assert commands.validate(commands.Reply, fields | {"codes": [0.0, 5.0]}).codes == [0, 5]


def test_last_alone_ends_a_user(parse):
    report = parse(WHO | {"last": True})
    assert (len(report.rssi_dbm), report.last) == (0, True)


def test_iq_also_gives_power(parse):
    report = parse(WHO | {"iq": [[3e-4, -4e-4], None, [0, 0]]})
    np.testing.assert_allclose(report.iq, [3e-4 - 4e-4j, np.nan, 0])
    np.testing.assert_allclose(report.rssi_dbm, [20 * np.log10(5e-4), np.nan, -250])


@pytest.mark.parametrize(
    ("rsrp", "dbm", "floored"),
    [
        ([97, 0, 3, 14, 15], [-59.5, -60.5, -66.5, -88.5, -89.5], [0, 0, 0, 0, 1]),
        ([17], [-139.5], [0]),
        ([113, 1], [-44, -47], [0, 0]),
        ([16, 2], [-140, -140], [1, 1]),
    ],
)
def test_rsrp_is_read_as_3gpp_defines_it(parse, rsrp, dbm, floored):
    report = parse(WHO | {"rsrp": rsrp})
    assert (report.rssi_dbm.tolist(), report.floored.tolist()) == (dbm, floored)
    assert (report.capped is not None) == (rsrp[0] == 113)


def test_the_top_rsrp_code_gives_only_lower_limits(parse):
    report = parse(WHO | {"rsrp": [113, 2, 15]})
    np.testing.assert_array_equal(report.rssi_dbm, [-44, -49, np.nan])
    assert (report.capped.tolist(), report.floored.any()) == ([True, True, False], False)


@pytest.mark.parametrize(
    "fields",
    [
        {"rssi_dbm": [-60, 4000]},
        {"rssi_dbm": [2_000_000]},
        {"rssi_dbm": [-7100]},
        {"iq": [[20_000, 1]]},
        {"rssi_dbm": [-60], "noise_dbm": 4000},
    ],
)
def test_raw_units_are_named_as_a_unit_problem(parse, fields):
    with pytest.raises(MessageError, match=r"is -?\d+.*the unit must be (dBm|√mW)") as caught:
        parse(WHO | fields)
    assert caught.value.cause == "units"


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({}, "exactly one of"),
        ({"rssi_dbm": [-60], "rsrp": [90]}, "exactly one of"),
        ({"rssi_dbm": [float("nan")]}, r"rssi_dbm\[0\].*finite"),
        ({"rssi_dbm": [-60, float("inf")]}, r"rssi_dbm\[1\].*finite"),
        ({"iq": [[1, float("nan")]]}, "finite"),
        ({"rssi_dbm": ["-60"]}, "rssi_dbm"),
        ({"rssi_dbm": [True]}, "rssi_dbm"),
        ({"rssi_dbm": -60}, "rssi_dbm"),
        ({"rssi_dbm": [-60] * 8193}, "8192"),
        ({"rssi_dbm": [-60], "beams": [1, 2]}, "beams has 2 entries for 1 values"),
        ({"rssi_dbm": [-60], "beams": [-1]}, "beams"),
        ({"rssi_dbm": [-60], "sweep": 2**53}, "sweep"),
        ({"rssi_dbm": [-60], "sweep": 2.0**53}, "sweep"),
        ({"rssi_dbm": [-60], "sweep": 1.5}, "sweep"),
        ({"rssi_dbm": [-60], "sweep": "1"}, "sweep"),
        ({"rssi_dbm": [-60], "beams": [0.5]}, "beams"),
        ({"rssi_dbm": [-60], "beams": [True]}, "beams"),
        ({"rssi_dbm": [-60], "user": ""}, "user"),
        ({"rssi_dbm": [-60], "user": True}, "user"),
        ({"rssi_dbm": [-60], "user": "x" * 129}, "user.*128"),
        ({"iq": [[1, 2, 3]]}, "iq"),
        ({"rssi_dbm": [-60], "samples": 0}, "samples is 0"),
        ({"rssi_dbm": [-60], "samples": 1.5}, "samples"),
        ({"rssi_dbm": [-60], "capped": [True, True]}, "capped has 2"),
        ({"rsrp": [15]}, "16 to 113"),
        ({"rsrp": [127]}, "16 to 113"),
        ({"rsrp": [90, 16]}, "0 to 15"),
    ],
)
def test_a_malformed_report_names_its_fault(parse, fields, named):
    with pytest.raises(MessageError, match=named) as caught:
        parse(WHO | fields)
    assert caught.value.cause == "malformed"


def test_the_largest_report_is_taken(parse):
    full = {"beams": list(range(8192)), "iq": [[1e-5, 1e-5]] * 8192, "floored": [False] * 8192}
    assert len(parse(WHO | full).iq) == 8192


def test_a_user_that_cannot_be_written_as_utf8_is_refused(parse):
    with pytest.raises(MessageError):
        parse(WHO | {"user": "\ud800", "rssi_dbm": [-60]})


@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_a_report_survives_the_wire(seed, coherent, sparse):
    rng = np.random.default_rng(seed)
    iq = np.where(rng.random(9) < 0.3, np.nan, rng.normal(size=9) + 1j * rng.normal(size=9))
    beams = rng.permutation(9) if sparse else None
    rssi_dbm, floored = 20 * np.log10(abs(iq)), np.arange(9) == seed % 9
    sent = Report(seed, 'ü"', rssi_dbm, beams, iq if coherent else None, floored, -90.0, sparse)
    got = decode_report([encode_report(sent)])
    for field in ("sweep", "user", "beams", "floored", "noise_dbm", "last"):
        np.testing.assert_equal(getattr(got, field), getattr(sent, field))
    np.testing.assert_allclose(got.rssi_dbm, rssi_dbm)
    assert np.array_equal(got.iq, iq, equal_nan=True) if coherent else got.iq is None


@given(st.integers(2, 40), st.integers(1, 10), st.integers(1, 5))
def test_beams_encode_as_json(elements, bits, count):
    beams = random_beams(count, elements, bits)
    assert json.loads(commands.encode_beams(Array(elements, bits), beams)) == beams.tolist()


def test_a_digest_tells_shapes_apart():
    beams = random_beams(4)
    assert commands.digest(beams) == commands.digest(np.asfortranarray(beams))
    assert commands.digest(beams) != commands.digest(beams.reshape(2, 8))


def test_recent_forgets_what_has_gone_unused_for_longest():
    recent = Recent(10)
    for key in "abc":
        recent.keep(key, key, 3)
    recent.get("a")
    recent.keep("d", "d", 4)
    assert [recent.get(key) for key in "abcd"] == ["a", None, "c", "d"]
