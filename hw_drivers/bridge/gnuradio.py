"""The frames of GNU Radio's ZeroMQ sinks, with no I/O.

A stream sink sends raw native floats, after a little-endian header if it passes tags. A message
sink sends one big-endian PMT, GNU Radio's polymorphic type. No frame says which it is, so each is
told by its shape, and a wrong item type by values that no power meter gives.
"""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hw_drivers.array import Floats
from hw_drivers.bridge.messages import MessageError
from hw_drivers.bridge.settings import MeterFormat

_TAG_HEADER = struct.Struct("<3sQQ")  # magic and version, stream offset, tag count
_TAG_MAGIC = b"\xf0\x5f\x01"
_MAX_NODES = 4096  # PMTs in one frame

_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_EMPTY = (0x00, 0x01, 0x06)  # true, false, nil
_SCALARS = {0x03: ">i4", 0x04: ">f8", 0x05: ">c16", 0x0B: ">u8", 0x0D: ">i8"}
_UNIFORMS = ("u1", "i1", ">u2", ">i2", ">u4", ">i4", ">u8", ">i8", ">f4", ">f8", ">c8", ">c16")

_SENDERS = {
    "stream": "a stream sink with Pass Tags off",
    "tagged": "a stream sink with Pass Tags on",
    "message": "a message sink",
}
_USE_FLOATS = "set the sink's item type to Float, after Complex to Mag^2"


class _CutShortError(Exception):
    """The bytes are not of the shape that was tried."""


class _Reader:
    def __init__(self, frame: bytes) -> None:
        self._frame = memoryview(frame)
        self._nodes = 0

    @property
    def rest(self) -> memoryview:
        return self._frame

    def take(self, size: int) -> memoryview:
        if size > len(self._frame):
            raise _CutShortError
        taken, self._frame = self._frame[:size], self._frame[size:]
        return taken

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size), "big")

    def pmt(self) -> NDArray[Any] | None:
        """Read one PMT, and return its last numbers: the payload of a PDU, the value of a pair."""
        numbers, awaited = None, 1
        while awaited:
            self._nodes, awaited = self._nodes + 1, awaited - 1
            kind = self.number(1)
            if self._nodes > _MAX_NODES:
                raise _CutShortError
            if kind in _SCALARS:
                numbers = self._array(_SCALARS[kind], 1)
            elif kind == _UNIFORM:
                item, count = self.number(1), self.number(4)
                self.take(self.number(1))  # padding
                if item >= len(_UNIFORMS):
                    raise _CutShortError
                numbers = self._array(_UNIFORMS[item], count)
            elif kind == _SYMBOL:
                self.take(self.number(2))
            elif kind in (_PAIR, _DICT):
                awaited += 2
            elif kind in (_VECTOR, _TUPLE):
                awaited += self.number(4)
            elif kind not in _EMPTY:
                raise _CutShortError
        return numbers

    def _array(self, item: str, count: int) -> NDArray[Any]:
        return np.frombuffer(self.take(count * np.dtype(item).itemsize), dtype=item)


def read_frame(frame: bytes, expected: MeterFormat) -> Floats:
    """The values in one frame. −∞ may be among them: it is the logarithm of silence."""
    found, payload = _recognise(frame, expected)
    if found != expected:
        raise MessageError(
            "mismatch",
            f'its format is set to "{expected}", but the frames are those of {_SENDERS[found]}: '
            f'set format = "{found}", or change the sink',
        )
    if isinstance(payload, memoryview):
        if len(payload) % 4:
            raise _wrong_type(f"a frame of {len(payload)} bytes is no whole number of floats")
        payload = np.frombuffer(payload, dtype=np.float32)
    elif payload is None:
        raise MessageError("mismatch", "a message holds no number: send a float or a float PDU")
    elif payload.dtype.kind == "c" or payload.dtype.itemsize < 4:
        raise _wrong_type(f"a message holds items of type {payload.dtype.name}")

    with np.errstate(invalid="ignore"):
        values = payload.astype(np.float64)
    sizes = np.abs(values[(values != 0) & (values != -np.inf)])
    if not ((sizes > 1e-30) & (sizes < 1e20)).all():
        raise _wrong_type("its items make no sense as floats, so they are integers or bytes")
    if len(values) >= 4 and len(values) % 2 == 0 and values[::2].all() and not values[1::2].any():
        raise _wrong_type("every second value is zero, so its items are complex")
    return values


def looks_like_samples(values: Floats) -> bool:
    """Whether these are the two halves of complex samples, which scatter about zero."""
    if len(values) < 16 or len(values) % 2 or not np.isfinite(values).all():
        return False
    return bool(abs(values.mean()) < 0.75 * values.std())


def samples_error() -> MessageError:
    return _wrong_type("its values scatter about zero, so its items are complex samples")


def _wrong_type(evidence: str) -> MessageError:
    return MessageError("mismatch", f"wrong item type: {evidence}; {_USE_FLOATS}")


def _recognise(
    frame: bytes, expected: MeterFormat
) -> tuple[MeterFormat, memoryview | NDArray[Any] | None]:
    reader = _Reader(frame)
    try:
        if frame.startswith(_TAG_MAGIC):
            *_, tags = _TAG_HEADER.unpack(reader.take(_TAG_HEADER.size))
            for _ in range(tags):
                reader.take(8)  # its offset, then key, value and source
                reader.pmt(), reader.pmt(), reader.pmt()
            return "tagged", reader.rest
        numbers = reader.pmt()
        # Floats can pass for a short symbol, but hardly for a PMT with numbers in it.
        if not reader.rest and (numbers is not None or expected == "message"):
            return "message", numbers
    except _CutShortError:
        if frame.startswith(_TAG_MAGIC) and expected == "tagged":
            raise MessageError("malformed", "a frame's tags are cut short, or too many") from None
    return "stream", memoryview(frame)
