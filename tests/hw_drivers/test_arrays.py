"""Binary files: what is read, what is refused unopened, and what is refused by its name."""

import gzip
import io
import pickle
import struct
import zipfile
import zlib
from contextlib import suppress

import numpy as np
import pytest
from scipy.io import savemat

from hw_drivers.files.arrays import read_array
from hw_drivers.files.tables import read_tables
from hw_drivers.files.text import FileError


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "f").write_bytes(data)
        return tmp_path / "f"

    return save


def written(write, *args, **kwargs):
    write(file := io.BytesIO(), *args, **kwargs)
    return file.getvalue()


def zipped(name, content=b""):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize("dtype", ["u1", "i2", "i8", "f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_arrays_keep_their_shape_and_values(saved, dtype, compressed):
    values = np.arange(24).reshape(2, 3, 4).astype(dtype)
    values = values * 1j if dtype[0] == "c" else values
    others = {"title": "x", "cells": np.array([1, "a"], object)}
    content = others | {"a": values, "s": others | {"inner": {"b": values}}}
    path = saved(written(savemat, content, do_compression=compressed))
    for name in ("a", "s.inner.b"):
        np.testing.assert_array_equal(read_array(f"{path}:{name}", 24), values)
    with pytest.raises(FileError, match=r"no array 'c', only a \(2 × 3 × 4\), s.inner.b"):
        read_array(f"{path}:c", 24)


def test_no_wrong_byte_in_a_matlab_file_gets_past_a_clear_error(saved):
    data = written(savemat, {"s": {"a": np.ones((2, 2)) * 1j}})
    refused = 0
    for place in range(124, len(data)):
        for byte in (0, 14, 255):
            refused += 1
            with suppress(FileError):
                read_array(saved(data[:place] + bytes([byte]) + data[place + 1 :]), 100)
                refused -= 1
    assert refused > 100


def test_sizes_are_refused_as_declared(saved):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    npy = written(np.lib.format.write_array_header_1_0, header)
    packed = zlib.compress(struct.pack("<II", 14, 2**31))
    mat = written(savemat, {}) + struct.pack("<II", 15, len(packed)) + packed
    book = bytearray(zipped("xl/workbook.xml"))
    struct.pack_into("<I", book, book.index(b"PK\1\2") + 24, 2**31)
    for data in (npy, zipped("a.npy", npy), mat, book):
        with pytest.raises(FileError, match="the limit of"):
            read_tables(saved(data), 1000)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (written(np.save, np.array([{}, {}])), "pickled Python objects"),
        (written(np.savez, a=np.array([{}, {}])), "pickled Python objects"),
        (pickle.dumps([1]), "a Python pickle"),
        (zipped("model/data.pkl"), "a PyTorch pickle"),
        (written(np.save, np.ones((2, 3, 4))), r"one or two axes, and this has \(2 × 3 × 4\)"),
        (written(np.save, np.ones((9, 9)))[:-9], "damaged or cut short"),
        (zipped("xl/workbook.xml"), "workbook is damaged"),
        (written(savemat, {"a": "text"}), "no plain array"),
        (written(savemat, {"a": np.eye(3)}, format="4"), "unknown kind; .*-v7"),
        (b"MATLAB 7.3 MAT-file", "MATLAB 7.3 file; .*-v7"),
        (b"\x89HDF\r\n", "HDF5"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        (zipped("content.xml"), r"\.ods"),
        (zipped("rssi.csv"), "zip archive; unpack"),
        (gzip.compress(b"1,2", mtime=0), "gzip"),
        (b'{"rssi": [-60, -70]}', "JSON"),
        (b"[[-60, -70]]", "JSON"),
        (b"<?xml version", "XML"),
        (b"! VNA\n# GHz S MA R 50\n1 2 3", "Touchstone"),
        (b"version https://git-lfs.example/spec/v1\n", "Git LFS"),
    ],
    ids=range(20),
)
def test_what_is_not_read_is_named(saved, data, message):
    with pytest.raises(FileError, match=message):
        read_tables(saved(data), 1000)
