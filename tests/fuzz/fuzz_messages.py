"""Fuzz reports, requests and replies: only our own errors may come out.

python tests/fuzz/fuzz_messages.py -max_total_time=60
"""

import json
from contextlib import suppress

import atheris
import numpy as np
from harness import fuzz

with atheris.instrument_imports(include=["hw_drivers"]):
    from hw_drivers.bridge import commands
    from hw_drivers.bridge.messages import MessageError, decode_report, encode_report, parse_report
    from hw_drivers.driver import Board, BoardRefusedError

BOARD = Board(elements=2, bits=6, max_beams=4, boot="1")
SEEDS = (
    b'{"sweep":901,"user":"ue-1","rssi_dbm":[-71.0,null,-58]}',
    b'{"sweep":1,"user":7,"beams":[17,18],"rssi_dbm":[-5e1,-61],"floored":[true,false]}',
    b'{"sweep":1,"user":"\\u00e9","iq":[[1e-4,-2e-4],null,[0,0]],"noise_dbm":-90,"last":true}',
    b'{"sweep":1,"user":"a","rsrp":[97,0,15]}',
    b'{"v":1,"id":8,"op":"sweep","sweep":9,"table":"t","timeout_ms":9,"beams":[[0,1],[63,2]]}',
    b'{"v":1,"id":9,"op":"apply","controller":"c","codes":[0,13]}',
    b'{"id":7,"ok":true,"boot":"c41f","elements":64,"bits":6,"max_beams":128,"codes":[1]}',
)
# Mutated bytes are seldom still JSON, so these also take the place of each field in turn.
ODD_VALUES = (
    *(None, True, "", "\ud800", "x" * 300, {}, [], [[]], [None], [[0, 1], [0]]),
    *(-1, 2**53, 10**400, 1e308, 5e-324, float("nan"), float("-inf")),
)


def check_report(parse, message):
    try:
        report = parse(message)
    except MessageError as error:
        problem = str(error)
    else:
        assert not np.isinf(report.rssi_dbm).any()
        for entries in (report.beams, report.iq, report.floored):
            assert entries is None or entries.shape == report.rssi_dbm.shape
        np.testing.assert_allclose(decode_report([encode_report(report)]).rssi_dbm, report.rssi_dbm)
        return
    assert problem.isprintable()
    assert len(problem) < 300


def check_frame(frame):
    check_report(decode_report, [frame])
    for kind in (commands.Request, commands.Reply, commands.Hello):
        with suppress(MessageError, BoardRefusedError):
            message = commands.validate(kind, commands.decode([frame]))
            if getattr(message, "beams", None) is not None:
                assert BOARD.checked(message.beams, dimensions=2).max() < 64
            if getattr(message, "codes", None) is not None:
                assert BOARD.checked(message.codes, dimensions=1).min() >= 0


def check(data):
    check_frame(data)
    try:
        fields = json.loads(data)
    except (ValueError, RecursionError):
        return
    check_report(parse_report, fields)
    if isinstance(fields, dict):
        odd = ODD_VALUES[sum(data) % len(ODD_VALUES)]
        for name in fields:
            for value in (odd, [odd], [[odd, odd]]):
                check_report(parse_report, fields | {name: value})
                check_frame(json.dumps(fields | {name: value}).encode())


if __name__ == "__main__":
    fuzz(check, SEEDS)
