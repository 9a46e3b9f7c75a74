"""Finds the arrays of numbers in a MATLAB file of version 5 to 7, for SciPy to decode.

SciPy believes the sizes and types that a file declares: a damaged one can exhaust the memory, or
crash the process. So it is handed one array at a time, and only once that has been checked.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from hw_drivers.files.text import FileError

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}  # by element type
_STRUCT, _NUMERIC = 2, range(6, 16)  # classes of array
_IS_COMPLEX = 0x800
_MAX_DEPTH = 4
_MAX_ELEMENTS = 10_000

Found = tuple[str, tuple[int, ...], Callable[[], NDArray[Any]]]


def arrays(path: Path, data: bytes, max_bytes: int) -> Iterator[Found]:
    """The name, shape and reader of each. A field of a struct is named `struct.field`."""
    order = {b"IM": "<", b"MI": ">"}[data[_HEADER_BYTES - 2 : _HEADER_BYTES]]
    room = max_bytes

    def elements(rest: memoryview) -> Iterator[tuple[int, memoryview]]:
        for _ in range(_MAX_ELEMENTS):
            if not rest:
                return
            kind, size = struct.unpack_from(order + "II", rest)
            if kind >> 16:  # up to four bytes share the tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            else:
                start, end = 8, 8 + size + (-size % 8) * (kind != _COMPRESSED)
            if start + size > min(end, len(rest)):
                raise ValueError("an element runs past the end")
            yield kind, rest[start : start + size]
            rest = rest[end:]
        raise FileError(path, None, f"more variables than the limit of {_MAX_ELEMENTS:,}")

    def within(matrix: memoryview, name: str | None, depth: int) -> Iterator[Found]:
        parts = elements(matrix)
        head = [body for _, body in islice(parts, 3)]
        flags = struct.unpack_from(order + "I", head[0])[0] if head else 0
        if flags & 0xFF not in (_STRUCT, *_NUMERIC):
            return
        if len(head[0]) != 8 or len(head[1]) > 128:
            raise ValueError("an array has a wrong header")
        shape = struct.unpack(f"{order}{len(head[1]) // 4}I", head[1])
        name = _text(head[2]) if name is None else name
        if flags & 0xFF in _NUMERIC:
            counts = [len(body) / _NUMBER_BYTES.get(kind, math.nan) for kind, body in parts]
            if counts != [math.prod(shape)] * (2 if flags & _IS_COMPLEX else 1):
                raise ValueError("an array does not hold what it declares")
            if name:  # MATLAB keeps its own workspace in a variable without one
                yield name, shape, partial(decode, matrix)
        elif math.prod(shape) == 1 and depth < _MAX_DEPTH:
            (_, length), (_, names), *fields = parts
            [step] = struct.unpack(order + "I", length)
            for start, (_, field) in zip(range(0, len(names), step or 1), fields, strict=True):
                yield from within(field, f"{name}.{_text(names[start : start + step])}", depth + 1)

    def decode(matrix: memoryview) -> NDArray[Any]:
        from scipy.io.matlab import loadmat  # slow to import, and seldom needed

        alone = data[:_HEADER_BYTES] + struct.pack(order + "II", _MATRIX, len(matrix)) + matrix
        values: NDArray[Any] = [*loadmat(io.BytesIO(alone)).values()][-1]
        return values

    for kind, body in elements(memoryview(data)[_HEADER_BYTES:]):
        if kind == _COMPRESSED:
            kind, size = struct.unpack(order + "II", zlib.decompressobj().decompress(body, 8))
            if (room := room - size) < 0:
                cause = f"unpacks to more than the limit of {max_bytes >> 20} MiB"
                raise FileError(path, None, cause)
            body = memoryview(zlib.decompressobj().decompress(body, 8 + size))[8:]
        if kind == _MATRIX:
            yield from within(body, None, 0)


def _text(name: memoryview) -> str:
    return bytes(name[:64]).partition(b"\0")[0].decode("latin-1")
