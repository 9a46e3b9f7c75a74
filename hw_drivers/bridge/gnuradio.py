"""The frames of GNU Radio's ZeroMQ sinks, with no I/O.

A stream sink sends raw native floats, after a little-endian header if it passes tags. A message
sink sends one big-endian PMT, GNU Radio's polymorphic type. No frame says which it is, so each is
told by its shape, and a wrong item type by values that no power meter gives.
"""

import re
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hw_drivers.array import Floats
from hw_drivers.bridge.messages import MessageError, one_line
from hw_drivers.bridge.settings import MeterFormat

_TAG_HEADER = struct.Struct("<3sQQ")  # magic and version, stream offset, tag count
_TAG_MAGIC = b"\xf0\x5f\x01"
_MAX_NODES = 4096  # PMTs in one frame

_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_EMPTY = (0x00, 0x01, 0x06)  # true, false, nil
_SCALARS = {0x03: ">i4", 0x04: ">f8", 0x05: ">c16", 0x0B: ">u8", 0x0D: ">i8"}
_UNIFORMS = ("u1", "i1", ">u2", ">i2", ">u4", ">i4", ">u8", ">i8", ">f4", ">f8", ">c8", ">c16")
_AS_DOUBLES = {">f4": ">f8", ">c8": ">c16"}  # as GNU Radio wrote vectors before 3.9
_POWER_NAME = re.compile(r"(rssi|rsrp|power)(_?dbm?)?", re.IGNORECASE)

_SENDERS = {
    "stream": "a stream sink with Pass Tags off",
    "tagged": "a stream sink with Pass Tags on",
    "message": "a message sink",
}
_USE_FLOATS = "set the sink's item type to Float, after Complex to Mag^2"


class _CutShortError(Exception):
    """The bytes are not of the shape that was tried."""


class _Entry(NamedTuple):
    """A number or a uniform vector in a PMT, with the symbol that it is paired with, if any."""

    name: str | None
    numbers: NDArray[Any]


class _Message(NamedTuple):
    entries: list[_Entry]
    payload: NDArray[Any] | None  # of a PDU, whose other entries are only its metadata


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

    def message(self) -> _Message:
        match list(self._frame[:2]):
            case [kind, first] if kind == _PAIR and first != _SYMBOL and first not in _SCALARS:
                self.take(1)
                metadata, following = self.pmt(), self._frame[:1]
                rest = self.pmt()
                is_pdu = following[0] == _UNIFORM or following[0] in _SCALARS
                return _Message(metadata + rest, rest[0].numbers if is_pdu else None)
        return _Message(self.pmt(), None)

    def pmt(self) -> list[_Entry]:
        """Read one PMT. It is written parent first, so a name comes just before its value."""
        entries, awaited = [], 1
        kind, name = None, None
        while awaited:
            self._nodes, awaited = self._nodes + 1, awaited - 1
            previous, kind = kind, self.number(1)
            named, name = name, None
            if self._nodes > _MAX_NODES:
                raise _CutShortError
            if kind in _SCALARS:
                entries.append(_Entry(named, self._array(_SCALARS[kind], 1)))
            elif kind == _UNIFORM:
                entries.append(_Entry(named, self._uniform()))
            elif kind == _SYMBOL:
                symbol = str(self.take(self.number(2)), "utf-8", "replace")
                name = symbol if previous == _PAIR else None
            elif kind in (_PAIR, _DICT):
                awaited += 2
            elif kind in (_VECTOR, _TUPLE):
                awaited += self.number(4)
            elif kind not in _EMPTY:
                raise _CutShortError
        return entries

    def _uniform(self) -> NDArray[Any]:
        index, count = self.number(1), self.number(4)
        self.take(self.number(1))  # padding
        if index >= len(_UNIFORMS):
            raise _CutShortError
        item = _UNIFORMS[index]
        if item in _AS_DOUBLES and self._holds_widened_floats(count * np.dtype(item).itemsize // 4):
            item = _AS_DOUBLES[item]
        return self._array(item, count)

    def _holds_widened_floats(self, count: int) -> bool:
        """Whether each of the next doubles is exactly a float.

        After true floats the frame ends, or the next PMT's type byte spoils one of the doubles.
        """
        if 8 * count > len(self._frame):
            return False
        doubles = np.frombuffer(self._frame, ">f8", count)
        with np.errstate(all="ignore"):
            return np.array_equal(doubles.astype(np.float32), doubles, equal_nan=True)

    def _array(self, item: str, count: int) -> NDArray[Any]:
        return np.frombuffer(self.take(count * np.dtype(item).itemsize), dtype=item)


def read_frame(frame: bytes, expected: MeterFormat, field: str | None = None) -> Floats:
    """The values in one frame. −∞ may be among them: it is the logarithm of silence.

    `field` names the entry of a message that holds the power.
    """
    found, content = _recognise(frame, expected)
    if found != expected:
        raise MessageError(
            "mismatch",
            f'its format is set to "{expected}", but the frames are those of {_SENDERS[found]}: '
            f'set format = "{found}", or change the sink',
        )
    if isinstance(content, memoryview) and len(content) % 4:
        raise _wrong_type(f"a frame of {len(content)} bytes is no whole number of floats")
    payload = (
        _power_in(content, field)
        if isinstance(content, _Message)
        else np.frombuffer(content, dtype=np.float32)
    )
    if payload.dtype.kind == "c" or payload.dtype.itemsize < 4:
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


def _power_in(message: _Message, field: str | None) -> NDArray[Any]:
    entries = message.entries
    if not entries:
        raise MessageError("mismatch", "a message holds no number: send a float or a float PDU")
    if field is not None:
        entries = [entry for entry in entries if entry.name == field]
    elif message.payload is not None:
        return message.payload
    elif len(entries) > 1:
        entries = [entry for entry in entries if _POWER_NAME.fullmatch(entry.name or "")]
    if len(entries) == 1:
        return entries[0].numbers
    fault = "several numbers" if field is None else f"no single number named {field!r}"
    names = one_line(", ".join(entry.name for entry in message.entries if entry.name))
    remedy = f"set `field` to the power's name, among {names}" if names else "send the power alone"
    raise MessageError("mismatch", f"a message holds {fault}: {remedy}")


def _wrong_type(evidence: str) -> MessageError:
    return MessageError("mismatch", f"wrong item type: {evidence}; {_USE_FLOATS}")


def _recognise(frame: bytes, expected: MeterFormat) -> tuple[MeterFormat, memoryview | _Message]:
    reader = _Reader(frame)
    try:
        if frame.startswith(_TAG_MAGIC):
            *_, tags = _TAG_HEADER.unpack(reader.take(_TAG_HEADER.size))
            for _ in range(tags):
                reader.take(8)  # its offset, then key, value and source
                reader.pmt(), reader.pmt(), reader.pmt()
            return "tagged", reader.rest
        message = reader.message()
        # Floats can pass for a short symbol, but hardly for a PMT with numbers in it.
        if not reader.rest and (message.entries or expected == "message"):
            return "message", message
    except _CutShortError:
        if frame.startswith(_TAG_MAGIC) and expected == "tagged":
            raise MessageError("malformed", "a frame's tags are cut short, or too many") from None
    return "stream", memoryview(frame)
