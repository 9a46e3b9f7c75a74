"""The adapter, through the real pyadi-iio and libiio."""

import ctypes.util
import importlib.util
import json
import re
from contextlib import closing

import numpy as np
import pytest

from hw_drivers.boards.adapter import AdapterDriver
from hw_drivers.boards.adar1000 import Adar1000
from tests.hw_drivers.boards.iiod import Iiod
from tests.hw_drivers.peers import controller, opened
from tests.manual import blocks
from tests.processes import bridge, free_endpoint, free_port

pytestmark = pytest.mark.skipif(
    not (ctypes.util.find_library("iio") and importlib.util.find_spec("adi")),
    reason="needs the adar1000 extra and the system's libiio: apt install libiio0",
)

CN0566 = {"BEAM0": [7, 8, 5, 6], "BEAM1": [3, 4, 1, 2]}
CODES = np.array([0, 1, 2, 32, 64, 65, 126, 127], dtype=np.int16)


def expected_writes(path):
    return [
        ("BEAM1", path, 3, 0.0),
        ("BEAM1", path, 4, 2.8125),
        ("BEAM1", path, 1, 5.625),
        ("BEAM1", path, 2, 90.0),
        ("BEAM0", path, 3, 180.0),
        ("BEAM0", path, 4, 182.8125),
        ("BEAM0", path, 1, 354.375),
        ("BEAM0", path, 2, 357.1875),
        ("BEAM0", path, "latch"),
        ("BEAM1", path, "latch"),
    ]


@pytest.mark.parametrize("path", ["tx", "rx"])
def test_each_channel_gets_its_phase_and_only_the_latch_puts_it_on_air(path):
    with Iiod(["BEAM1", "BEAM0"]) as iiod, closing(Adar1000(iiod.uri, CN0566, path)) as board:
        assert (board.elements, board.bits, iiod.writes) == (8, 7, [])
        board.write(CODES.tolist())
        assert iiod.writes == expected_writes(path)[:8]
        board.latch()
        assert iiod.writes == expected_writes(path)


@pytest.mark.parametrize("path", ["tx", "rx"])
async def test_a_stored_beam_keeps_the_gains_and_is_selected_with_no_write(path):
    *phases, latch_0, latch_1 = expected_writes(path)
    with Iiod(list(CN0566)) as iiod:
        adapter = AdapterDriver(lambda: Adar1000(iiod.uri, CN0566, path, slots=121), "adar")
        async with opened(adapter) as (driver, heard):
            assert (heard.boards[0].slots, heard.boards[0].writable) == (121, True)
            await driver.store(120, CODES[None])
            assert iiod.writes == [(*where, f"120, 1, 103, {deg}") for *where, deg in phases]
            await driver.select(120)
            switched_on = {write for write in iiod.writes if "enable" in write[1]}
            memory = ("common_mem_enable", "beam_mem_enable")
            assert switched_on == {(chip, name, "1") for chip in CN0566 for name in memory}
            iiod.writes.clear()
            await driver.select(120)
            loads = [(chip, f"static_{path}_beam_pos_load", "120") for chip in CN0566]
            assert iiod.writes == [*loads, latch_0, latch_1]
            iiod.writes.clear()
        bypassed = [(chip, "beam_mem_enable", "0") for chip in CN0566]
        assert iiod.writes == [*phases, *bypassed, latch_0, latch_1]


async def test_from_a_controller_through_the_bridge_command():
    command = free_endpoint()
    with Iiod(list(CN0566)) as iiod:
        options = ["-o", f"uri={iiod.uri}", "-o", "chips={BEAM0=[7,8,5,6],BEAM1=[3,4,1,2]}"]
        with bridge(command, free_endpoint(), *options, board="adar1000"):
            async with controller(command) as (driver, _):
                await driver.sweep(1, np.stack([CODES, CODES]))
                await driver.apply(CODES)
    assert iiod.writes == expected_writes("tx") * 3


async def test_a_board_that_reboots_while_idle_is_linked_anew():
    iiod = Iiod(list(CN0566)).__enter__()
    async with opened(AdapterDriver(lambda: Adar1000(iiod.uri, CN0566), "adar")) as (driver, heard):
        iiod.__exit__()
        with Iiod(list(CN0566), iiod.port) as rebooted:
            await heard.links(2)
            await driver.apply(CODES)
    assert rebooted.writes == expected_writes("tx")


@pytest.mark.parametrize("chip", CN0566)
@pytest.mark.parametrize("path", ["tx", "rx"])
@pytest.mark.parametrize("slots", [0, 121])
def test_a_ping_notices_that_either_chip_was_reset(chip, path, slots):
    codes = [0, 0, 0, 9, 0, 0, 120, 1]
    with Iiod(list(CN0566)) as iiod, closing(Adar1000(iiod.uri, CN0566, path, slots)) as board:
        board.ping()
        if slots:
            board.store(3, codes)
            board.select(3)
        else:
            board.write(codes)
        iiod.phases = {place: str(float(text) + 2.8125) for place, text in iiod.phases.items()}
        board.ping()  # one step off is only the driver's rounding
        iiod.reset(chip)
        with pytest.raises(RuntimeError, match=f"{chip} was reset"):
            board.ping()


async def test_a_reset_chip_counts_as_a_restart():
    with Iiod(list(CN0566)) as iiod:
        adapter = AdapterDriver(lambda: Adar1000(iiod.uri, CN0566), "adar")
        async with opened(adapter) as (driver, heard):
            await driver.apply(CODES)
            iiod.reset("BEAM0")
            assert (await heard.links(2)).boot != heard.boards[0].boot
    assert "BEAM0 was reset" in heard.reasons[0]


async def test_the_manuals_cn0566_writes_the_phases_that_the_vendors_class_does(tmp_path):
    from adi.cn0566 import CN0566 as Phaser

    [text] = (block for block in blocks("boards", "toml") if "BEAM0" in block)
    (tmp_path / "phaser.toml").write_text(text)
    pcal = json.loads(re.search(r"pcal = (\[.*\])", text)[1])
    command = free_endpoint()
    with Iiod(list(CN0566)) as iiod:
        flags = ("--config", tmp_path / "phaser.toml", "-o", f"uri={iiod.uri}")
        with bridge(command, free_endpoint(), *flags, board="adar1000"):
            async with controller(command) as (driver, _):
                await driver.apply(np.arange(8, dtype=np.int16) * 16)
        ours, iiod.phases = iiod.phases, {}
        with closing(Adar1000(iiod.uri, CN0566)) as board:
            # The whole class needs a synthesiser too.
            phaser = board._array
            phaser.pcal, phaser.phase_step_size = pcal, 2.8125
            Phaser.set_beam_phase_diff(phaser, 45)
    assert len(ours) == 8
    assert {place: float(text) for place, text in ours.items()} == pytest.approx(
        {place: float(text) for place, text in iiod.phases.items()}, abs=2.8125 / 2
    )


def test_wrong_options_are_named():
    with Iiod(["BEAM0"]) as iiod:
        with pytest.raises(ConnectionError, match="not found for csb1_chip1"):
            Adar1000(iiod.uri)
        with pytest.raises(ValueError, match="from 1 to 4 once"):
            Adar1000(iiod.uri, {"BEAM0": [0, 1, 2, 3]})
    with pytest.raises(ConnectionError, match=r"No device found at ip:127\.0\.0\.1"):
        Adar1000(f"ip:127.0.0.1:{free_port()}")
