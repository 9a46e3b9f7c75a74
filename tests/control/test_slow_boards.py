"""Switches during training, over ZeroMQ. Waits are counted in beams, at the board."""

import asyncio
import threading
import time
from contextlib import asynccontextmanager

import numpy as np
import pytest
import zmq

from bscontrol.config import SimCell
from bscontrol.control.pace import Pace
from bscontrol.models import (
    BeamRequest,
    CalibrationRequest,
    DiagnosisRequest,
    GroupRequest,
    Reference,
    RoundRequest,
)
from bscontrol.plans.plan import Sweep
from hw_drivers.array import Array
from hw_drivers.driver import Board
from hw_drivers.sim.receiver import Receiver
from tests.control.rig import StagedBoard, bridged_rig, rig, wired_cell
from tests.hw_drivers.peers import PATIENCE_S, PlainBoard, plain_socket, random_beams
from tests.processes import eventually, free_endpoint

ARRAY = Array(16, 5)
ANGLES_DEG = {"a": 25.0, "b": -40.0}
CHANNELS = 16 * ARRAY.steering(ARRAY.direction(list(ANGLES_DEG.values())))
RAMP = list(range(16))
ROUND = RoundRequest(users=["a", "b"], apply=False)
TRAININGS = {
    "round": lambda cell: cell.train(ROUND),
    "calibration": lambda cell: cell.calibrate(
        CalibrationRequest(users=[Reference(id="a", angle_deg=25)])
    ),
    "diagnosis": lambda cell: cell.diagnose(DiagnosisRequest()),
}
SUCCESS = {"round": {"status": "ok"}, "calibration": {"users": ["a"]}, "diagnosis": {"ok": True}}


class UsersBoard(PlainBoard):
    """A REP board with two users. While `going` is clear, it stops at the start of a sweep."""

    def __init__(self, feed, takes_ms, **hello):
        super().__init__(self.obey, kind=zmq.REP, elements=16, bits=5, max_beams=512, **hello)
        self.feed, self.takes_ms, self.reporting = feed, takes_ms, True
        self.say = lambda signal: {"rssi_dbm": Receiver().measure(signal, self.rng).rssi_dbm[0]}
        self.rng = np.random.default_rng(0)
        self.going, self.stopped = threading.Event(), threading.Event()
        self.going.set()

    @property
    def sweeps(self):
        return [len(command["beams"]) for command in self.commands if command["op"] == "sweep"]

    def obey(self, request, _):
        if request["op"] != "sweep":
            return
        if not self.going.is_set():
            self.stopped.set()
            assert self.going.wait(PATIENCE_S)
        time.sleep(len(request["beams"]) * self.takes_ms / 1000)
        signals = CHANNELS.conj() @ ARRAY.weights(np.array(request["beams"])).T
        for user, signal in zip(ANGLES_DEG, signals, strict=True):
            values = {name: said.tolist() for name, said in self.say(signal[None]).items()}
            if self.reporting:
                self.feed.send_json(
                    {"sweep": request["sweep"], "user": user, "last": True} | values
                )

    async def overtaken(self, training, switch):
        """Ask for a switch as a piece begins. Returns the training, and the beams waited."""
        self.going.clear()
        running = asyncio.create_task(training)
        assert await asyncio.to_thread(self.stopped.wait, PATIENCE_S)
        asked_at = len(self.commands) - 1
        switching = asyncio.create_task(switch)
        await asyncio.sleep(0)
        self.going.set()
        beam = await switching
        since = self.commands[asked_at:]
        applied = [command.get("codes") for command in since].index(beam.codes)
        return running, sum(len(command["beams"]) for command in since[:applied])


@asynccontextmanager
async def bench(folder, takes_ms=0, hello=None, **settings):
    endpoint = free_endpoint()
    with plain_socket(zmq.PUSH) as feed, UsersBoard(feed, takes_ms, **hello or {}) as board:
        async with wired_cell(folder, board.endpoint, feed=endpoint, **settings) as cell:
            feed.connect(endpoint)
            yield cell, board


async def swept(cell, beams):
    async with cell.radio.turn():
        return await cell.radio.sweep(Sweep(beams, ("a", "b"), "search"))


@pytest.mark.parametrize("kind", TRAININGS)
async def test_activate_goes_ahead_of_training_which_then_goes_on(tmp_path, kind):
    async with bench(tmp_path, hello={"beam_ms": 20}, report_timeout_ms=250) as (cell, board):
        assert cell.info().link.beam_ms == 20
        await cell.put_group("g", GroupRequest(users=["b"]))
        group = await cell.train(RoundRequest(group="g", apply=False))
        running, waited = await board.overtaken(TRAININGS[kind](cell), cell.activate("g"))
        assert waited <= 7  # and one more for the apply itself
        done = await running
        assert SUCCESS[kind].items() <= dict(done).items()
        assert board.codes == group.beam.codes == cell.beam().codes
        assert max(board.sweeps) <= 7


async def test_a_slow_board_that_does_not_say_so_is_cut_from_its_first_sweep(tmp_path):
    async with bench(tmp_path, takes_ms=20) as (cell, board):
        assert cell.info().link.beam_ms is None
        training = cell.train(RoundRequest(users=["a", "b"]))
        running, waited = await board.overtaken(training, cell.set_beam(BeamRequest(codes=RAMP)))
        done = await running
        assert max(waited, *board.sweeps) <= 7
        assert (done.status, done.probes) == ("ok", sum(board.sweeps))
        assert board.codes == done.beam.codes == cell.beam().codes  # the round ended last
        assert cell.info().link.beam_ms >= 20
        await asyncio.sleep(0)
        _, recording = await cell.record(done.id)
        assert recording.steps[0][1].coherent_beams == board.sweeps[0]


async def test_a_first_round_starts_again_if_its_board_is_too_slow_for_it(tmp_path):
    async with bench(tmp_path, takes_ms=40) as (cell, board):
        done = await cell.train(RoundRequest(users=["a", "b"]))
        assert (done.status, done.probes) == ("ok", sum(board.sweeps) - 8)
        await asyncio.sleep(0)
        _, recording = await cell.record(done.id)
        assert len(recording.steps[0][0].beams) == 32  # the short search


async def test_a_fast_board_gets_whole_sweeps(tmp_path):
    async with bench(tmp_path, hello={"beam_ms": 0.05}) as (cell, board):
        readings = await swept(cell, random_beams(500, 16, 5))
        assert (board.sweeps, readings.coherent_beams) == ([500], None)


@pytest.mark.parametrize(("measured_ms", "sweeps"), [(0.1, [4, 36, 40]), (7, [4, 12, 16, 8])])
async def test_the_piece_that_times_a_board_joins_the_next(
    tmp_path, monkeypatch, measured_ms, sweeps
):
    timed = Pace.timed
    monkeypatch.setattr(Pace, "timed", lambda pace, n, _: timed(pace, n, n * measured_ms / 1000))
    beams = random_beams(40, 16, 5)
    truth = CHANNELS.conj() @ ARRAY.weights(beams).T
    period = sweeps[0] + sweeps[1]

    def best_three(signal):
        best = np.argsort(-np.abs(signal[0]))[:3]
        return {"beams": best, "rssi_dbm": 20 * np.log10(np.abs(signal[0, best])) - 90}

    def iq(signal):
        turned = 1e-4 * signal[0] * np.exp(2j * np.pi * board.rng.random())
        return {"iq": np.stack([turned.real, turned.imag], axis=1)}

    async with bench(tmp_path / "lists") as (cell, board):
        board.say = best_three
        listed = await swept(cell, beams)
        await swept(cell, beams)
        assert board.sweeps[: len(sweeps)] == sweeps
    async with bench(tmp_path / "iq") as (cell, board):
        board.say = iq
        coherent = await swept(cell, beams)

    assert listed.coherent_beams == coherent.coherent_beams == (period if period < 40 else None)
    assert np.isfinite(coherent.rssi_dbm).all()
    for row, start in np.ndindex(2, -(-40 // period)):
        run = row, slice(start * period, (start + 1) * period)
        heard, power = np.isfinite(listed.rssi_dbm[run]), np.abs(truth[run])
        assert power[heard].min() > power[~heard].max()
        turns = coherent.iq[run] / truth[run]
        np.testing.assert_allclose(turns[np.isfinite(turns)], turns[-1])


async def test_a_wait_for_reports_holds_no_switch_back(tmp_path):
    async with bench(tmp_path, hello={"beam_ms": 0}, queue_length=0) as (cell, board):
        board.reporting = False
        running = asyncio.create_task(cell.train(ROUND))
        await asyncio.to_thread(eventually, lambda: board.sweeps)
        await cell.set_beam(BeamRequest(codes=RAMP))
        assert (board.codes, running.done()) == (RAMP, False)
        running.cancel()
        await asyncio.wait([running])


async def test_the_timeout_allows_for_the_time_that_a_board_states(tmp_path):
    slow = {"takes_ms": 300, "hello": {"beam_ms": 5000}, "command_timeout_ms": 1000}
    async with bench(tmp_path, **slow) as (cell, _):
        assert np.isfinite((await swept(cell, random_beams(4, 16, 5))).rssi_dbm).all()


async def test_the_bridge_passes_a_boards_pace_on(tmp_path):
    async with bridged_rig(tmp_path, StagedBoard(SimCell(beam_ms=2.5))) as cell:
        assert cell.radio.beam_ms == 2.5


async def test_activate_waits_for_the_round_that_gives_its_group_a_beam(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.put_group("g", GroupRequest(users=["a"]))
        training = lab.cell.train(RoundRequest(group="g", apply=False))
        done, beam = await asyncio.gather(training, lab.cell.activate("g"))
        assert lab.board.holding == beam.codes == done.beam.codes


def test_neither_a_stall_nor_short_sweeps_make_a_board_slow():
    pace = Pace()
    pace.meet(Board(64, 6, 1024, "boot"))
    for beams, seconds in [(100, 0.002), (100, 3.0), *[(1, 0.005)] * 9]:
        pace.timed(beams, seconds)
    assert pace.piece(1000) == 1000
    pace.meet(Board(64, 6, 1024, "another boot"))
    assert pace.beam_ms is None
