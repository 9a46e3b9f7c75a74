"""The one reader of arrays: `.npy`, `.npz` and MATLAB's `.mat`.

Sizes are checked before anything is unpacked, and nothing is ever unpickled.
"""

import io
import math
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from hw_drivers.files import kinds, matlab
from hw_drivers.files.text import FileError, read_bytes

MAX_UNPACKED_BYTES = 256 * 2**20
_MAX_ARRAYS = 1000
_MOST_LISTED = 20


@dataclass(frozen=True, slots=True)
class StoredArray:
    """An array whose values have not been read yet."""

    path: Path | str
    name: str  # empty in a `.npy` file
    shape: tuple[int, ...]
    unpack: Callable[[], NDArray[Any]]

    @property
    def source(self) -> str:
        return f"{self.path}:{self.name}" if self.name else str(self.path)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return f"{self.name} ({' × '.join(map(str, self.shape)) or 1})".lstrip()

    def read(self, max_values: int) -> NDArray[Any]:
        if self.size > max_values:
            cause = f"{self.size:,} values, over the limit of {max_values:,}"
            raise FileError(self.source, None, cause)
        with damage_named(self.source, "array"):
            return self.unpack()


def split_name(source: Path | str) -> tuple[Path, str | None]:
    """`FILE:name` picks an array or a sheet, unless a file is called just that."""
    whole = Path(source)
    file, _, name = str(source).rpartition(":")
    return (Path(file), name) if Path(file).is_file() and not whole.exists() else (whole, None)


def read_array(source: Path | str, max_values: int) -> NDArray[Any]:
    """The array of numbers that `FILE:name` names, or the only one in the file."""
    path, name = split_name(source)
    data = read_bytes(path, MAX_UNPACKED_BYTES)
    arrays = stored_arrays(path, data, name)
    if arrays is None:
        raise FileError(path, None, "not a .npy, .npz or .mat file")
    if len(arrays) > 1:
        raise FileError(path, None, f"name an array, as {path}:NAME; it has {listed(arrays)}")
    values = arrays[0].read(max_values)
    if values.dtype.kind not in "iufc":
        raise FileError(source, None, f"holds {values.dtype.name}, not numbers")
    return values


def stored_arrays(path: Path, data: bytes, name: str | None = None) -> list[StoredArray] | None:
    """The file's arrays, or the one that is named. None if it is another kind of file."""
    if data.startswith(kinds.NPY):
        with damage_named(path, "NumPy file"):
            arrays = [_npy(path, "", partial(io.BytesIO, data))]
    elif data.startswith(kinds.MAT):
        with damage_named(path, "MATLAB file"):
            found = matlab.arrays(path, data, MAX_UNPACKED_BYTES)
            arrays = [StoredArray(path, *each) for each in _few(path, found)]
    elif data.startswith(kinds.ZIP):
        archive = open_zip(path, data, MAX_UNPACKED_BYTES)
        members = archive.namelist()
        if not all(member.endswith(".npy") for member in members):
            return None
        with damage_named(path, "NumPy file"):
            arrays = [_npy(path, m[:-4], partial(archive.open, m)) for m in _few(path, members)]
    else:
        return None
    if not arrays:
        raise FileError(path, None, "holds no plain array of numbers; save the data as a matrix")
    if name is None:
        return arrays
    if named := [array for array in arrays if array.name == name]:
        return named[:1]
    raise FileError(path, None, f"has no array {name!r}, only {listed(arrays)}")


def open_zip(path: Path, data: bytes, max_bytes: int) -> zipfile.ZipFile:
    """No member unpacks to more than it declares, so the declared sizes are a true limit."""
    with damage_named(path, "zip archive or workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    members = archive.infolist()
    if sum(member.file_size for member in members) > max_bytes:
        raise FileError(path, None, f"unpacks to more than the limit of {max_bytes >> 20} MiB")
    # Other methods are unpacked without a bound.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise FileError(path, None, "a zip archive; unpack it first")
    return archive


@contextmanager
def damage_named(path: Path | str, kind: str) -> Iterator[None]:
    """Libraries raise all sorts of errors on a damaged file, and warn of what is not needed."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except FileError:
        raise
    except Exception as error:
        cause = f"this {kind} is damaged or cut short ({str(error)[:100]}); save it again"
        raise FileError(path, None, cause) from None


def listed(things: Iterable[object]) -> str:
    names = [str(thing)[:60] for thing in things]
    return ", ".join(names[:_MOST_LISTED]) + ", …" * (len(names) > _MOST_LISTED)


def _few(path: Path, arrays: Iterable[Any]) -> Iterator[Any]:
    for count, array in enumerate(arrays):
        if count == _MAX_ARRAYS:
            raise FileError(path, None, f"more arrays than the limit of {_MAX_ARRAYS:,}")
        yield array


def _npy(path: Path, name: str, opened: Callable[[], IO[bytes]]) -> StoredArray:
    npy = np.lib.format
    with opened() as file:
        is_first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            file
        )

    def unpack() -> NDArray[Any]:
        if dtype.hasobject:
            cause = (
                "holds pickled Python objects, which could run code; save plain arrays of numbers"
            )
            raise FileError(stored.source, None, cause)
        if stored.size * dtype.itemsize > MAX_UNPACKED_BYTES:
            cause = f"larger than the limit of {MAX_UNPACKED_BYTES >> 20} MiB"
            raise FileError(stored.source, None, cause)
        with opened() as file:
            return npy.read_array(file, allow_pickle=False)

    stored = StoredArray(path, name, shape, unpack)
    return stored
