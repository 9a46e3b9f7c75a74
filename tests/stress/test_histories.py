"""Random histories of one cell. Whenever it is idle and linked, the board holds its beam.

No write touches the slot on air, and a controller that has been replaced changes nothing. A switch
waits for one piece of a sweep, a retried call takes effect once, and a reader misses no event
unawares. Whatever the cell remembers, a round that reuses it serves users where they now are.
"""

import asyncio
import dataclasses
import json
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import hypothesis.strategies as st
import pytest
from fastapi import Response
from hypothesis import Phase, settings
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from bscontrol import models
from bscontrol.api.retries import Answers
from bscontrol.config import SimCell
from bscontrol.control import errors
from bscontrol.control.site import CellSpec, open_site
from bscontrol.control.tags import Precondition
from bscontrol.plans.methods import METHODS
from bscontrol.plans.plan import TaskError
from hw_drivers.driver import BoardRefusedError, BoardTimeoutError, DriverError
from tests.control.rig import PATIENCE_S, USERS, Rig, StagedBoard

ELEMENTS, BITS = 16, 4
CELL = SimCell(
    elements=ELEMENTS, bits=BITS, users=USERS, max_beams=24,
    report_timeout_ms=2, track_interval_ms=10, queue_length=3, fence=True,
)  # fmt: skip
BOARDS = {
    "codes": {},
    "slots": {"slots": 12},
    "two slots": {"slots": 2},
    "fixed": {"slots": 16, "writable": False, "state_codebook": True, "snr_db": 30},
}
REFUSALS = (
    DriverError, TaskError, errors.NotFoundError, errors.ConflictError,
    errors.InvalidRequestError, errors.QueueFullError, errors.NotNowError,
)  # fmt: skip
MOST_OVERSTATED_DB = 6  # a beam on a place that its user has left is 13 dB down, or more
QUIET_TURNS = 8  # of the event loop, with the array free: enough for any wake-up to arrive

groups = st.sampled_from(["g", "h"])
users = st.sampled_from(["a", "b", "c", "ghost"])
members = st.lists(users, min_size=1, max_size=3, unique=True)
how = {
    "method": st.sampled_from(METHODS),
    "apply": st.booleans(),
    "reuse": st.booleans(),
    "deadline_ms": st.sampled_from([None, None, 0.01, 5.0, 100.0]),
}
candidates = st.builds(
    models.CandidateGroup,
    users=members,
    target_snr_db=st.sampled_from([None, 20.0, 28.0, 60.0]),
    max_slots=st.sampled_from([None, 1, 2]),
)
codes = st.lists(st.integers(0, 2**BITS - 1), min_size=ELEMENTS, max_size=ELEMENTS)
REFERENCE = models.Reference(**USERS[2])


def call_of(name, *arguments):
    return st.tuples(st.just(name), st.tuples(*arguments))


switches = st.one_of(
    call_of("set_beam", st.builds(models.BeamRequest, codes=codes)),
    call_of("set_beam", st.builds(models.BeamRequest, slot=st.integers(0, 16))),
    call_of("activate", groups),
)
array_calls = st.one_of(
    call_of("train", st.builds(models.RoundRequest, users=st.none() | members, **how)),
    call_of("train", st.builds(models.RoundRequest, group=groups, **how)),
    switches,
    call_of("calibrate", st.just(models.CalibrationRequest(users=[REFERENCE]))),
    call_of("diagnose", st.just(models.DiagnosisRequest())),
)
changes = st.one_of(
    call_of(
        "put_group", groups, st.builds(models.GroupRequest, users=members, track=st.booleans())
    ),
    call_of("delete_group", groups),
    call_of("join", groups, users),
    call_of("leave", groups, users),
    call_of("put_user", st.just("a"), st.builds(models.UserRequest, offset_db=st.floats(-9, 9))),
    call_of("put_user", st.just("b"), st.sampled_from([None, models.UserRequest(noise_dbm=-89)])),
    call_of("set_calibration", st.none()),
)
upsets = st.sampled_from(["cancel", "unplug", "restart", "replug"])


@dataclasses.dataclass
class Mishap:
    what: str
    moment: tuple[str, str]  # before or after which kind of command takes effect
    spared: int  # how many such commands come first


def mishaps_of(command, spared):
    moment = st.tuples(st.sampled_from(["before", "after"]), st.just(command))
    what = upsets | st.sampled_from(["refuse", "time_out", "overtake"])
    return st.builds(Mishap, what, moment, spared)


mishaps = st.one_of(
    mishaps_of("apply", st.sampled_from([0, 0, 1])),
    mishaps_of("sweep", st.integers(0, 4)),
    mishaps_of("store", st.integers(0, 2)),
)


class EventfulBoard(StagedBoard):
    """Calls `on_command` on both sides of the moment when a command takes effect."""

    def __init__(self, settings, on_command):
        super().__init__(settings)
        self.confirmed = []
        self.running = False
        self._on_command = on_command

    async def apply(self, codes):
        await super().apply(codes)
        self.confirmed.append(codes.tolist())

    async def select(self, slot):
        await super().select(slot)
        self.confirmed.append(self._selected)

    async def open(self, listener):
        """Unlike the simulator, it can outlast the service."""
        self._listener = listener
        if self.running:
            self.replug()
        else:
            await super().open(listener)

    async def close(self):
        self.running = True

    def replug(self):
        self.up = True
        self.linked(self.sim._board)

    async def _obey(self, name, action, *arguments):
        self._on_command(("before", name))
        await asyncio.sleep(0)

        async def noted(*arguments):
            await action(*arguments)
            self._selected = self.holding

        await super()._obey(name, noted, *arguments)
        self._on_command(("after", name))
        await asyncio.sleep(0)


def unplaced(beam):
    """A beam may come back in another slot."""
    return beam and beam.model_dump(exclude={"slot"})


class History(RuleBasedStateMachine):
    def __init__(self, kind):
        super().__init__()
        self.cell_settings = CELL.model_copy(update=BOARDS[kind])
        self.runner = asyncio.Runner()
        self.run = self.runner.run
        self.folder = tempfile.TemporaryDirectory()
        self.service = AsyncExitStack()
        self.board = EventfulBoard(self.cell_settings, self.on_command)
        self.calls, self.mishaps, self.held_back = [], [], []
        self.refusals = self.switches = 0
        self.event_id = self.told_beam = self.stranded = None
        self.run(self.start())

    async def start(self):
        self.board.up = True
        spec = CellSpec("sim", self.board, self.cell_settings)
        opening = open_site({"lab": spec}, Path(self.folder.name))
        self.site = await self.service.enter_async_context(opening)
        await self.site.context.kernels.wait()
        self.cell = self.site.cells["lab"]
        with self.site.context.events.subscribe(after=str(self.event_id or 0)) as reader:
            (missed,) = await asyncio.wait_for(reader.take(), PATIENCE_S)
        assert missed.type == "missed", "an id from before the start was taken for one of ours"
        self.event_id, self.told_beam = missed.id, unplaced(self.cell.radio.beam)

    def teardown(self):
        with self.folder, self.runner:
            try:
                self.run(self.settle())
            finally:
                self.run(self.service.aclose())
            assert not asyncio.all_tasks(self.runner.get_loop())

    @initialize(tracked=st.booleans(), served=st.booleans())
    def a_scheduler_has_begun(self, tracked, served):
        self.run(self.cell.put_group("g", models.GroupRequest(users=["a", "b"], track=tracked)))
        self.run(self.cell.train(models.RoundRequest(group="g", apply=served)))

    @rule(call=array_calls, mishaps=st.lists(mishaps, max_size=2))
    def use_the_array(self, call, mishaps):
        self.mishaps += map(dataclasses.replace, mishaps)
        self.change(call)

    @rule(call=changes)
    def change(self, call):
        self.begin(self.call(*call))

    @rule(call=array_calls, mishaps=st.lists(mishaps, min_size=1, max_size=2))
    def use_the_array_and_look(self, call, mishaps):
        self.use_the_array(call, mishaps)
        self.look()

    @rule(call=switches, mishap=mishaps_of("apply", st.just(0)))
    def switch_beams_and_look(self, call, mishap):
        self.look()
        before, refusals, switches = self.cell.info().beam, self.refusals, self.switches
        self.use_the_array_and_look(call, [mishap])
        after = self.cell.info().beam
        refused = self.refusals > refusals and self.switches == switches
        if refused and unplaced(after) != unplaced(before):
            assert after.source in ("tracking", "round"), "a refused call has changed the beam"

    @rule(turns=st.integers(0, 40), upset=upsets)
    def upset_after(self, turns, upset):
        async def later():
            for _ in range(turns):
                await asyncio.sleep(0)
            getattr(self, upset)()

        self.run(later())

    @rule(fate=st.sampled_from(["sound", "lost", "late", "repeated"]), user=st.sampled_from("ab*"))
    def treat_reports(self, fate, user):
        def tamper(report):
            if fate == "sound" or user not in (report.user, "*"):
                return [report]
            if fate == "late":
                due, self.held_back = self.held_back, [report]
                return due
            return [] if fate == "lost" else [dataclasses.replace(report, last=False), report] * 2

        self.board.tamper = tamper

    @rule(angle=st.integers(-60, 60), blocked=st.booleans(), mishaps=st.lists(mishaps, max_size=1))
    def let_tracking_work(self, angle, blocked, mishaps):
        self.board.sim.scene.move("a", angle)
        self.board.sim.scene.block("b", blocked)
        self.mishaps += map(dataclasses.replace, mishaps)
        self.run(asyncio.sleep(2.5 * CELL.track_interval_ms / 1000))

    @rule(piece=st.integers(0, 1), side=st.sampled_from(["before", "after"]))
    def overtake_a_round(self, piece, side):
        self.calm_down()
        self.mishaps.append(Mishap("overtake", (side, "sweep"), piece))
        refusals = self.refusals
        assert self.run(self.cell.train(models.RoundRequest(users=["c"]))).applied
        self.look()
        assert self.refusals == refusals

    @rule()
    def ask_with_a_deadline_while_the_board_hangs(self):
        async def too_late():
            self.board.answering.clear()
            try:
                commands = len(self.board.commands)
                self.change(("train", [models.RoundRequest()]))
                await self.board.until(lambda: len(self.board.commands) > commands)
                with pytest.raises(errors.NotNowError, match="deadline_ms"):
                    await self.cell.train(models.RoundRequest(deadline_ms=1))
            finally:
                self.board.answering.set()

        self.calm_down()
        self.run(too_late())

    @rule(angle=st.integers(-60, 60), others=st.sampled_from(["", "b", "bc"]))
    def move_a_user_and_reuse(self, angle, others):
        async def promised_and_true():
            self.board.sim.scene.move("a", angle)
            done = await self.cell.train(models.RoundRequest(users=["a", *others], reuse=True))
            return done, Rig(self.site, self.cell, self.board).true_snr_db()

        self.calm_down()
        done, true_db = self.run(promised_and_true())
        assert done.status == "ok", done.users
        for user in done.users:
            assert true_db[user.id] > user.predicted_snr_db - MOST_OVERSTATED_DB

    @rule(asked=st.lists(candidates, min_size=1, max_size=3))
    def design_from_memory(self, asked):
        """In the middle of whatever is going on, and with no answer from the board."""
        self.board.answering.clear()
        try:
            designing = self.cell.design(models.CellDesignRequest(groups=asked))
            designs = self.run(asyncio.wait_for(designing, PATIENCE_S))
        finally:
            self.board.answering.set()
        for group, design in zip(asked, designs, strict=True):
            placed = [user for slot in design.slots for user in slot.users]
            assert sorted(placed + [user.id for user in design.left_out]) == sorted(group.users)
            assert "ghost" not in placed
            if group.target_snr_db is None:
                assert len(design.slots) <= 1
            else:
                assert len(design.slots) <= (group.max_slots or len(placed))
                assert all(slot.min_snr_db >= group.target_snr_db for slot in design.slots)

    @rule()
    def forget(self):
        self.change(("forget", []))

    @rule(name=groups, user=users, other=users)
    def change_members_on_one_tag(self, name, user, other):
        async def race(tag):
            writes = (self.cell.join(name, user, tag), self.cell.leave(name, other, tag))
            return await asyncio.gather(*writes, return_exceptions=True)

        self.run(self.finish_calls())
        if name not in self.cell.roster.groups or user in (old := self.cell.group(name)).users:
            return
        joined, left = self.run(race(Precondition(old.etag)))
        assert isinstance(left, errors.ChangedMeanwhileError)
        assert joined.users == self.cell.group(name).users == [*old.users, user]

    @rule(name=groups)
    def leave_and_activate(self, name):
        self.calm_down()
        if name in self.cell.roster.groups and (old := self.cell.group(name)).beam:
            for user in old.users[1:]:
                self.run(self.cell.leave(name, user))
            assert self.run(self.cell.activate(name)).users == old.users[:1]

    @rule(call=array_calls, mishaps=st.lists(mishaps, max_size=2))
    def send_three_times_under_one_key(self, call, mishaps):
        answers, successes = Answers(), []

        async def attempt():
            if (answer := await self.call(*call)) is None:
                return Response(status_code=503)
            successes.append(answer.model_dump_json().encode())
            return Response(successes[-1])

        async def send():
            answer = await answers.once("key", b"", attempt)
            assert answer.status_code == 503 or [answer.body] == successes

        self.mishaps += map(dataclasses.replace, mishaps)
        for at_once in (2, 1):
            for _ in range(at_once):
                self.begin(send())
            self.run(self.finish_calls())

    @rule(call=array_calls)
    def be_replaced_and_come_back(self, call):
        self.calm_down()
        fence, held = self.board.sim.fence, self.board.holding
        fence.admits(max(fence.highest, time.time_ns() // 1000) + 1)
        self.change(call)
        self.change(("train", [models.RoundRequest()]))
        self.run(self.finish_calls())
        assert self.board.holding == held
        assert self.cell.radio.problem.startswith("fenced")
        self.restart_the_service(with_the_board=False)

    @rule(with_the_board=st.booleans())
    def restart_the_service(self, with_the_board):
        """In the middle of whatever is going on."""
        self.mishaps.clear()
        self.run(asyncio.sleep(0))
        self.cell.radio.refuse_work()
        self.run(self.finish_calls())
        self.run(self.service.aclose())
        beam, groups = self.cell.radio.beam, self.cell.roster.groups
        if beam and self.board.up:
            assert self.board.holding == beam.codes
        elif not self.board.up:  # the next service, if it has no beam, leaves the board as it is
            self.stranded = self.board.holding
        self.board.running = not with_the_board
        self.run(self.start())
        assert unplaced(self.cell.radio.beam) == unplaced(beam)
        assert self.cell.roster.groups == groups

    @rule()
    def look(self):
        self.run(self.settle())

    @invariant()
    def only_a_beam_that_the_board_confirmed_is_reported(self):
        beam = self.cell.info().beam
        assert beam is None or beam.codes in self.board.confirmed

    @invariant()
    def no_write_touches_the_slot_on_air(self):
        assert not self.board.writes_on_air

    @invariant()
    def a_groups_slot_holds_its_beam(self):
        for name in self.cell.roster.groups:
            beam = self.cell.group(name).beam
            if beam and beam.slot is not None:
                assert self.board.sim._stored[beam.slot].tolist() == beam.codes

    @invariant()
    def a_reader_who_keeps_coming_back_knows_the_beam(self):
        async def catch_up():
            with self.site.context.events.subscribe(after=str(self.event_id)) as reader:
                reader.end()
                return await reader.take(), self.cell.radio.beam

        events, beam = self.run(catch_up())
        for event in events:
            self.event_id += 1
            assert (event.id, event.type != "missed") == (self.event_id, True)
            if event.type == "beam":
                self.told_beam = unplaced(models.ServingBeam(**json.loads(event.json)["data"]))
        assert self.told_beam == unplaced(beam)

    def begin(self, call):
        self.calls.append(self.runner.get_loop().create_task(call))

    def calm_down(self):
        self.treat_reports("sound", "*")
        self.board.sim.scene.block("b", False)
        self.look()
        self.mishaps.clear()
        self.look()

    async def call(self, name, arguments):
        """The answer, or None for a refusal."""
        if name not in ("train", "set_beam", "activate", "diagnose"):
            asyncio.current_task().set_name("stores")
        at_hand = name == "set_beam" or (name == "activate" and self.cell.roster.beam(*arguments))
        sweeps, switches = self.board.commands.count("sweep"), self.switches
        try:
            answer = await getattr(self.cell, name)(*arguments)
        except REFUSALS:
            self.refusals += 1
            return None
        if at_hand:
            assert self.board.commands.count("sweep") <= sweeps + 1, "a switch waited for training"
        if name in ("set_beam", "activate"):
            assert self.cell.beam() == answer
            self.switches += 1
        elif name == "forget":
            assert not any(user.channel for user in self.cell.users())
        elif name == "train" and answer.applied:
            serving = self.cell.beam()
            if self.switches > switches and serving.source != "round":  # overtaken at its very end
                assert answer.beam.codes in self.board.confirmed
            else:
                assert (serving.codes, serving.round) == (answer.beam.codes, answer.id)
        return answer

    async def finish_calls(self):
        async with asyncio.timeout(PATIENCE_S):
            while running := [call for call in self.calls if not call.done()]:
                await asyncio.wait(running)
        for call in self.calls:
            if not call.cancelled():
                call.result()
        self.calls.clear()

    async def settle(self):
        await self.finish_calls()
        radio, quiet = self.cell.radio, 0
        async with asyncio.timeout(PATIENCE_S):
            while quiet < QUIET_TURNS:
                if not self.board.up:
                    self.board.restart()
                busy = radio._lock.locked() or radio.problem
                quiet = 0 if busy else quiet + 1
                await asyncio.sleep(0.001 if busy else 0)
            if radio._lock.locked() or radio.problem:  # tracking has just begun
                return await self.settle()
        beam = self.cell.info().beam
        if beam is None:
            assert self.board.holding in (None, self.stranded, radio.steering.resting()[0].tolist())
        else:
            assert (self.board.holding, self.board.sim.slots.on_air) == (beam.codes, beam.slot)
        return None

    def on_command(self, moment):
        for mishap in [mishap for mishap in self.mishaps if mishap.moment == moment]:
            mishap.spared -= 1
            if mishap.spared < 0:
                self.mishaps.remove(mishap)
                getattr(self, mishap.what)()

    def cancel(self):
        """Not a call that stores something: the server never cancels one but to stop."""
        running = [call for call in self.calls if not call.done() and call.get_name() != "stores"]
        if running:
            running[0].cancel()

    def overtake(self):
        named = {"codes": [1] * ELEMENTS} if self.cell_settings.writable else {"slot": 1}
        self.change(("set_beam", [models.BeamRequest(**named)]))

    def unplug(self):
        self.board.unplug()

    def replug(self):
        self.board.replug()

    def restart(self):
        self.board.restart()

    def refuse(self):
        raise BoardRefusedError("the board refused")

    def time_out(self):
        raise BoardTimeoutError("the board did not answer")


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.long] * (kind != "slots")) for kind in BOARDS]
)
def test_an_idle_linked_board_holds_the_reported_beam(kind, pytestconfig, caplog, monkeypatch):
    monkeypatch.setattr("bscontrol.control.radio._RETRY_S", 0.005)
    # Threads and timers make a history unrepeatable in detail, so shrinking would only mislead.
    run_state_machine_as_test(
        lambda: History(kind),
        settings=settings(
            max_examples=pytestconfig.getoption("histories") // len(BOARDS),
            stateful_step_count=25,
            phases=[Phase.generate],
        ),
    )
    assert [record.getMessage() for record in caplog.records if record.levelname == "ERROR"] == []
