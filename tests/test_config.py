import os
from pathlib import Path

import pytest

from bscontrol.config import MAX_CELLS, SimCell, ZmqCell, load

FILE = """\
port = 9000
data_dir = "state"

[cells."Dach-Süd"]
driver = "zmq"
command = "tcp://127.0.0.1:5555"
feed = "tcp://127.0.0.1:5556"
noise_dbm = -88.5
spacing = 0.5
command_timeout_ms = 1000
report_timeout_ms = 200

[cells.bench]
driver = "sim"
rays = "rays.csv"
"""


@pytest.fixture(autouse=True)
def _no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("BSCONTROL_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(FILE, encoding="utf-8")
    return path


def test_with_no_file_there_is_one_simulated_cell_on_loopback():
    settings = load(None)
    assert (settings.host, settings.port) == ("127.0.0.1", 8000)
    assert settings.cells["default"].model_dump() == SimCell().model_dump()


def test_flags_override_variables_which_override_the_file(path, monkeypatch):
    assert load(path).port == 9000
    monkeypatch.setenv("BSCONTROL_PORT", "9001")
    monkeypatch.setenv("BSCONTROL_CELLS__BENCH__ELEMENTS", "16")
    assert load(path, {"port": None}).port == 9001
    assert load(path, {"port": 9002}).port == 9002
    bench = load(path).cells["bench"]
    assert (bench.elements, bench.rays.name) == (16, "rays.csv")


def test_a_process_takes_cells_up_to_the_limit(path):
    def site(cells):
        path.write_text("".join(f'[cells.c{number}]\ndriver = "sim"\n' for number in range(cells)))
        return load(path)

    assert len(site(MAX_CELLS).cells) == 1024
    with pytest.raises(ValueError, match=r"cells.*1,?024"):
        site(MAX_CELLS + 1)


def test_a_path_is_relative_to_where_it_was_written(path):
    settings = load(path)
    assert settings.data_dir == path.parent / "state"
    assert settings.cells["bench"].rays == path.parent / "rays.csv"
    assert load(path, {"data_dir": Path("here")}).data_dir == Path("here")


def test_a_cells_path_in_a_variable_starts_from_the_current_folder(path, monkeypatch):
    monkeypatch.setenv("BSCONTROL_CELLS__BENCH__OFFSETS", "offsets.csv")
    bench = load(path).cells["bench"]
    assert (bench.offsets, bench.rays) == (Path("offsets.csv"), path.parent / "rays.csv")


def test_a_flag_for_a_cell_leaves_its_other_variables_in_force(path, monkeypatch):
    monkeypatch.setenv("BSCONTROL_CELLS__BENCH__ELEMENTS", "16")
    bench = load(path, {"cells": {"bench": {"noise_dbm": -80}}}).cells["bench"]
    assert (bench.elements, bench.noise_dbm) == (16, -80)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_file_reads_the_same_however_it_is_saved(path, encoding):
    clean = load(path)
    assert isinstance(clean.cells["Dach-Süd"], ZmqCell)
    typed = FILE.replace("[cells", "[Cells")
    typed = typed.replace("noise_dbm", "Noise_dBm").replace('"zmq"', '"ZMQ"')
    path.write_bytes(typed.replace("\n", "\r\n\r\n").encode(encoding))
    assert load(path) == clean


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("port", "prot", "prot: unknown key"),
        ("rays =", "rais =", "cells.bench.rais: unknown key"),
        ("rays =", "command =", "cells.bench.command: unknown key"),
        ('"sim"', '"usb"', 'cells.bench: set driver = "sim" or driver = "zmq"'),
        ("-88.5", "-88,5", "line 8"),
        ("spacing = 0.5", 'wiring.order = [1, "x"]', "Süd.wiring.order[1]: Input"),
        ("-88.5", "nan", "noise_dbm"),
        ("port = 9000", "port = 1\nPort = 2", "twice"),
        ("port = 9000", 'read_token = "r"', "read_token needs"),
        ("port = 9000", 'host = "192.0.2.1"', "--allow-unauthenticated"),
        ("cells.bench", 'cells."a/b"', "a/b"),
    ],
)
def test_a_mistake_is_named(path, old, new, words):
    path.write_text(FILE.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(ValueError, match=r"site\.toml") as error:
        load(path)
    assert words in str(error.value)


def test_the_variables_that_kubernetes_sets_for_a_service_of_our_name_are_ignored(
    tmp_path, monkeypatch
):
    address = "tcp://127.0.0.9:80"
    variables = {"PORT": address, "PORT_80_TCP": address, "PORT_80_TCP_PORT": "80"}
    variables |= {"SERVICE_HOST": "127.0.0.9", "SERVICE_PORT": "80", "CELLS_PORT": address}
    for name, value in variables.items():
        monkeypatch.setenv(f"BSCONTROL_{name}", value)
    (tmp_path / "site.toml").write_text("port = 9000")
    assert (load(None).port, load(tmp_path / "site.toml").port) == (8000, 9000)
    monkeypatch.setenv("BSCONTROL_PORT", "eighty")
    with pytest.raises(ValueError, match="port"):
        load(None)
