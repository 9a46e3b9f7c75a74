"""Fuzz the frames of GNU Radio's sinks: only MessageError may come out.

python tests/fuzz/fuzz_gnuradio.py -max_total_time=60
"""

import struct
from contextlib import suppress

import atheris
from harness import fuzz

with atheris.instrument_imports(include=["hw_drivers"]):
    from hw_drivers.bridge.gnuradio import looks_like_samples, read_frame
    from hw_drivers.bridge.messages import MessageError

FLOATS = struct.pack("=16f", *range(-70, -54))
SYMBOL, DOUBLE = b"\x02\x00\x03key", b"\x04" + struct.pack(">d", -61.5)
TAG = bytes(8) + SYMBOL + b"\x0c\x00\x00\x00\x02\x0b" + bytes(8) + DOUBLE + b"\x01"
SEEDS = (
    FLOATS,
    b"\xf0\x5f\x01" + struct.pack("<QQ", 0, 2) + TAG + TAG + FLOATS,
    DOUBLE,
    b"\x07\x09\x07" + SYMBOL + DOUBLE + b"\x06\x0a\x08\x00\x00\x00\x01\x01\x00\xc2\x70\x00\x00",
)


def check(data):
    for expected in ("stream", "tagged", "message"):
        with suppress(MessageError):
            values = read_frame(data, expected)
            assert len(values) <= len(data) / 4
            assert (values < 1e20).all()  # so no NaN either
            looks_like_samples(values)


if __name__ == "__main__":
    fuzz(check, SEEDS)
