"""A cell on a board that sends stored beams only; one that refuses; and one that is taken over."""

import itertools
import time

import numpy as np
import pytest

from bscontrol import models
from bscontrol.control import epochs
from bscontrol.control.errors import InvalidRequestError
from bscontrol.control.slot_table import SlotTable
from hw_drivers.bridge.server import Bridge
from hw_drivers.bridge.settings import BridgeSettings
from hw_drivers.driver import BoardDownError, BoardRefusedError
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from tests.control.rig import USERS, bridged_rig, rig, wired_cell
from tests.hw_drivers.peers import ANY_PORT
from tests.processes import free_endpoint

GROUPS = {"g": ["a", "b"], "h": ["b", "c"], "i": ["a", "c"]}
EVERYONE = models.RoundRequest(users=["a", "b", "c"])


def manual(code):
    return models.BeamRequest(codes=[code] * 64)


async def train_groups(cell):
    for name, users in GROUPS.items():
        await cell.put_group(name, models.GroupRequest(users=users))
        await cell.train(models.RoundRequest(group=name, apply=False))


async def idle(cell):
    async with cell.radio.turn():
        pass


@pytest.mark.parametrize("slots", [8, 64])
async def test_activate_is_one_selection_after_other_rounds_and_after_a_restart(tmp_path, slots):
    async with rig(tmp_path, slots=slots) as lab:
        await train_groups(lab.cell)
        await lab.cell.train(EVERYONE.model_copy(update={"method": "blind"}))
        for _ in range(2):
            for name in GROUPS:
                lab.board.commands.clear()
                beam, stored = await lab.cell.activate(name), lab.cell.group(name).beam
                assert lab.board.commands == ["apply"]
                assert beam.slot == stored.slot == lab.board.sim.slots.on_air
                assert beam.codes == stored.codes == lab.board.holding
            lab.board.restart()
            await idle(lab.cell)
        assert not lab.board.writes_on_air


async def test_a_beam_designed_from_memory_is_stored_before_it_is_asked_for(tmp_path):
    async with rig(tmp_path, slots=64) as lab:
        await lab.cell.train(EVERYONE)
        lab.board.commands.clear()
        await lab.cell.put_group("g", models.GroupRequest(users=["a", "c"]))
        await lab.board.until(lambda: lab.board.commands == ["store"])
        await lab.cell.activate("g")
        assert lab.board.commands == ["store", "apply"]


@pytest.mark.parametrize(
    ("settings", "share"),
    [({"slots": 256}, 0.1), ({"slots": 64}, 0.6), ({"slots": 64, "max_beams": 4}, 0.6)],
)
async def test_repeated_probes_stay_resident(tmp_path, settings, share):
    async with rig(tmp_path, **settings) as lab:
        for _ in range(3):
            await lab.cell.train(EVERYONE)
        lab.board.written = 0
        probes = sum([(await lab.cell.train(EVERYONE)).probes for _ in range(3)])
        assert lab.board.written < share * probes


@pytest.mark.parametrize("slots", [2, 5, 64])
async def test_slots_change_no_beam(tmp_path, slots):
    exact = {"snr_db": 60, "elements": 16}
    async with (
        rig(tmp_path / "codes", **exact) as plain,
        rig(tmp_path, slots=slots, **exact) as lab,
    ):
        await plain.cell.train(EVERYONE)
        done = await lab.cell.train(EVERYONE)
        assert min(lab.true_snr_db().values()) > min(plain.true_snr_db().values()) - 0.2
        assert (done.status, done.beam.slot) == ("ok", lab.board.sim.slots.on_air)
        assert "slot" not in plain.cell.beam().model_dump()
        with pytest.raises(InvalidRequestError, match="give codes"):
            await lab.cell.set_beam(models.BeamRequest(slot=0))


async def test_a_slow_board_with_slots_over_zeromq(tmp_path):
    board = SimDriver(SimSettings(users=USERS, slots=24, beam_ms=0.5, max_beams=16))
    async with bridged_rig(tmp_path, board) as cell:
        done = await cell.train(EVERYONE)
        assert (done.status, done.beam.slot) == ("ok", board.slots.on_air)
        assert done.beam.codes == board.codes.tolist()
        assert cell.info().link.slots == 24


async def test_a_spare_slot_that_another_program_left_on_air_is_left_again(tmp_path):
    async with rig(tmp_path, slots=4) as lab:
        await lab.board.sim.store(3, np.ones((1, 64), np.int16))
        await lab.board.sim.select(3)
        with pytest.raises(BoardRefusedError, match="on air"):
            await lab.cell.set_beam(manual(5))
        assert (await lab.cell.set_beam(manual(5))).codes == lab.board.holding


async def test_one_refused_selection_does_not_show_that_the_spare_is_off_air(tmp_path):
    async with rig(tmp_path, slots=4) as lab:
        await lab.board.sim.store(3, np.ones((1, 64), np.int16))
        await lab.board.sim.select(3)
        lab.board.faults["apply"] = BoardRefusedError("it took effect all the same")
        with pytest.raises(BoardRefusedError, match="on air"):
            await lab.cell.set_beam(manual(5))
        assert not lab.board.faults  # met in putting the array to rest
        assert (await lab.cell.set_beam(manual(5))).codes == lab.board.holding
        assert lab.board.writes_on_air == 1  # the first, which nothing could have foreseen


async def test_a_board_that_stores_nothing_is_known_by_its_own_reason(tmp_path):
    async def refuse(*_):
        raise BoardRefusedError("the table is locked")

    async with rig(tmp_path, slots=4) as lab:
        lab.board.store = refuse
        for _ in range(4):
            with pytest.raises(BoardRefusedError, match="the table is locked"):
                await lab.cell.set_beam(manual(5))
            assert "the table is locked" in lab.cell.radio.problem


async def test_a_board_that_sweeps_but_holds_no_beam_is_not_healthy(tmp_path):
    async def refuse(*_):
        raise BoardRefusedError("no latch")

    async with rig(tmp_path) as lab:
        assert (await lab.cell.diagnose(models.DiagnosisRequest())).ok
        lab.board.apply = refuse
        diagnosis = await lab.cell.diagnose(models.DiagnosisRequest())
        assert not diagnosis.ok
        assert "no latch" in diagnosis.findings[0].detail


def test_a_cycle_longer_than_the_table_keeps_most_of_it_and_a_new_one_takes_over():
    table = SlotTable(50)
    table.maybe_on_air = set()
    for name in (b"old", b"new"):
        for _ in range(8):
            writes = 0
            for beam in (b"%s%d" % (name, number) for number in range(60)):
                if beam not in table.slot_of:
                    table.written(table.free(1, [beam], ())[0], [beam])
                    writes += 1
                table.note_use([beam])
        assert writes <= 12


@pytest.mark.parametrize("refused", ["apply", "sweep"])
async def test_a_board_that_keeps_refusing_is_asked_ever_less_often(
    tmp_path, refused, caplog, monkeypatch
):
    monkeypatch.setattr("bscontrol.control.radio._RETRY_S", 0.01)
    times = []

    class Stubborn(dict):
        def pop(self, name):
            times.append(time.monotonic())
            return BoardRefusedError(f"refusal {len(times)}")

    async with rig(tmp_path) as lab:
        await lab.cell.put_group("g", models.GroupRequest(users=["a"], track=True))
        await lab.cell.train(models.RoundRequest(group="g"))
        lab.board.faults = Stubborn({refused: None})
        await lab.board.until(lambda: len(times) >= 7)
        pauses = [later - earlier for earlier, later in itertools.pairwise(times)]
        assert all(pause >= 0.004 * 2**count for count, pause in enumerate(pauses[1:], 1))
        assert sum("refusal" in getattr(record, "detail", "") for record in caplog.records) == 1
        lab.board.faults = {}
        await lab.cell.set_beam(manual(1))
        assert lab.cell.radio.problem is None


@pytest.mark.parametrize("clock_s", [0, -86_400], ids=["a fresh folder", "and a clock set back"])
async def test_a_replaced_controller_says_so_and_stops(tmp_path, monkeypatch, clock_s):
    board = SimDriver(SimSettings(slots=8))
    async with Bridge(board, BridgeSettings(command=ANY_PORT, feed=free_endpoint())) as bridge:
        command = bridge.command.address
        async with wired_cell(tmp_path, command, fence=True) as old:
            await old.set_beam(manual(1))
            now = time.time_ns
            monkeypatch.setattr(epochs.time, "time_ns", lambda: now() + clock_s * 10**9)
            async with wired_cell(tmp_path / "fresh", command, fence=True) as new:
                await new.set_beam(manual(2))
                with pytest.raises(BoardDownError, match="fenced: a controller that started later"):
                    await old.set_beam(manual(3))
                assert old.radio.problem == old.info().link.reason
                (finding,) = (await old.diagnose(models.DiagnosisRequest())).findings
                assert finding.remedy == "Ask the controller that has the board now."
        assert board.codes[0] == 2


async def test_epochs_rise_though_the_clock_is_set_back_and_never_outrun_it(tmp_path, monkeypatch):
    seen = []
    for now in (5000, 6000, 1000, 1000, 9000):
        monkeypatch.setattr(epochs.time, "time_ns", lambda now=now: 1000 * now)
        async with rig(tmp_path, fence=True) as lab:
            await lab.cell.set_beam(manual(0))
            seen.append(lab.board.sim.fence.highest)
    assert seen == [5000, 6000, 6001, 6002, 9000]
