"""Faults that testbeds have, through a real cell and a board on real sockets."""

import asyncio
from contextlib import asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from bscontrol.cli.serve import cell_spec
from bscontrol.config import ZmqCell
from bscontrol.control.errors import NobodyServedError
from bscontrol.control.site import open_site
from bscontrol.models import (
    BeamRequest,
    CalibrationRequest,
    DiagnosisRequest,
    Reference,
    RoundRequest,
    UserRequest,
)
from tests.faulty_board import ANGLES_DEG, ARRAY, faulty_board
from tests.processes import eventually

KNOWN = [Reference(id=user, angle_deg=angle) for user, angle in ANGLES_DEG.items()]
BOTH = RoundRequest(users=list(ANGLES_DEG))
GOOD_SNR_DB = 30.5  # two users share 36 dB, and a phase-only beam loses 1 dB more


@pytest.fixture
def board():
    with faulty_board() as running:
        yield running


@asynccontextmanager
async def cell_on(board, **settings):
    waits = {"command_timeout_ms": 10_000, "report_timeout_ms": 400}
    settings = ZmqCell(command=board.command, feed=board.feed, **waits, **settings)
    with TemporaryDirectory() as folder:
        async with open_site({"lab": cell_spec(settings)}, Path(folder)) as site:
            await asyncio.to_thread(eventually, lambda: not site.problems)
            yield site.cells["lab"]


async def problems(cell):
    diagnosis = await cell.diagnose(DiagnosisRequest(user=KNOWN[0]))
    found = {each.check: each for each in diagnosis.findings if each.status == "problem"}
    assert diagnosis.ok == (not found)
    return found


async def first_angle(cell):
    return (await cell.train(BOTH)).users[0].angle_deg


async def test_on_a_healthy_board_a_user_at_25_degrees_reads_25_and_nothing_is_wrong(board):
    board.pause = lambda: board.stopping.wait(0.02)  # reporters do not all answer at once
    async with cell_on(board) as cell:
        assert await first_angle(cell) == pytest.approx(25, abs=0.5)
        serving = board.true_snr_db()
        assert serving > GOOD_SNR_DB
        assert await problems(cell) == {}
        assert board.true_snr_db() == serving


@pytest.mark.parametrize(
    ("fault", "wiring"),
    [
        (lambda codes: -codes % ARRAY.levels, {"phase_sign": -1}),
        (lambda codes: codes[::-1], {"order": "reversed"}),
    ],
    ids=["flipped sign", "reversed order"],
)
async def test_a_mirrored_array_is_named_and_wiring_corrects_it(board, fault, wiring):
    board.write = fault
    async with cell_on(board) as cell:
        assert await first_angle(cell) == pytest.approx(-25, abs=0.5)
        found = await problems(cell)
        assert list(found) == ["direction"]
        assert "mirror" in found["direction"].detail
        assert next(iter(wiring)) in found["direction"].remedy
    async with cell_on(board, wiring=wiring) as cell:
        assert await first_angle(cell) == pytest.approx(25, abs=0.5)
        assert await problems(cell) == {}


async def test_a_flat_sweep_is_said_to_be_one_and_is_not_served(board):
    board.write = np.zeros_like
    async with cell_on(board) as cell:
        before = await cell.set_beam(BeamRequest(codes=[1] * ARRAY.elements))
        with pytest.raises(NobodyServedError, match="every beam reads the same"):
            await cell.train(BOTH)
        assert cell.beam() == before
        found = await problems(cell)
        assert list(found) == ["sweep"]
        assert "flat" in found["sweep"].detail


async def test_a_stuck_reading_is_named_and_costs_the_others_nothing(board):
    board.read = lambda user, dbm: np.full_like(dbm, -55.0) if user == "ue-2" else dbm
    async with cell_on(board) as cell:
        trained = await cell.train(BOTH)
        assert [user.status for user in trained.users] == ["served", "suspect"]
        assert trained.users[0].measured_snr_db > 34.5
        found = await problems(cell)
        assert list(found) == ["sweep"]
        assert "stuck: ue-2" in found["sweep"].detail


async def test_offsets_that_change_at_a_restart_are_survived_and_make_the_calibration_stale(board):
    board.restart_with_new_offsets()
    async with cell_on(board) as cell:
        assert list(await problems(cell)) == ["offsets"]
        await cell.calibrate(CalibrationRequest(users=KNOWN))
        calibrated = await cell.train(BOTH)
        assert calibrated.users[0].angle_deg == pytest.approx(25, abs=0.5)
        assert cell.info().calibration == "fresh"
        assert await problems(cell) == {}

        board.restart_with_new_offsets()
        await asyncio.to_thread(eventually, lambda: cell.info().link.boot == board.boot)
        assert cell.info().calibration == "stale"
        trained = await cell.train(BOTH)
        checked = {candidate.method: candidate.min_snr_db for candidate in trained.candidates}
        assert checked["subarray"] < trained.min_snr_db - 2
        assert trained.status == "ok"
        assert board.true_snr_db() > GOOD_SNR_DB
        assert "no longer fits" in (await problems(cell))["offsets"].detail

        await cell.calibrate(CalibrationRequest(users=KNOWN))
        assert cell.info().calibration == "fresh"


async def test_lagging_readings_are_found_and_a_settling_time_mends_them(board):
    board.lag = 1
    async with cell_on(board) as cell:
        found = await problems(cell)
        assert list(found) == ["lag"]
        assert "by 1 beam" in found["lag"].detail
        assert "settle_ms" in found["lag"].remedy
    async with cell_on(board, wiring={"settle_ms": 0.01}) as cell:
        assert await first_angle(cell) == pytest.approx(25, abs=0.5)
        assert board.true_snr_db() > GOOD_SNR_DB
        assert await problems(cell) == {}


async def test_raw_units_get_a_message_that_names_the_unit_problem(board):
    board.read = lambda user, dbm: np.clip(4000 * 10 ** ((dbm + 80) / 10), 4000, 2_000_000)
    async with cell_on(board) as cell:
        with pytest.raises(NobodyServedError, match="dBm"):
            await cell.train(BOTH)
        assert "dBm" in (await problems(cell))["units"].detail


@pytest.mark.parametrize("ceiling_dbm", [-67, -59], ids=["most beams", "only the best"])
async def test_a_receiver_that_clips_is_found(board, ceiling_dbm):
    board.read = lambda user, dbm: np.minimum(dbm, ceiling_dbm)
    async with cell_on(board) as cell:
        assert list(await problems(cell)) == ["ceiling"]


async def test_handsets_at_their_top_code_are_found(board):
    as_handsets(board, -38)
    async with cell_on(board) as cell:
        assert list(await problems(cell)) == ["ceiling"]


def as_handsets(board, best_dbm, **stated):
    """Each user lists its best four beams in 3GPP's codes. A beam of its own gives `best_dbm`."""

    def values(dbm):
        dbm = dbm + best_dbm - (-90 + 36)
        best = np.argsort(-dbm)[:4]
        code = np.clip(dbm[best[0]] + 157, 16, 113)
        steps = np.minimum((dbm[best[0]] - dbm[best[1:]]) // 2, 15)
        rsrp = [int(value) for value in (code, *steps)]
        return {"beams": best.tolist(), "rsrp": rsrp, "last": True} | stated

    board.values = values


@pytest.mark.parametrize("best_dbm", [-50, -85, -100])
async def test_handsets_are_served_with_no_noise_configured(board, best_dbm):
    as_handsets(board, best_dbm)
    async with cell_on(board) as cell:
        done = await cell.train(BOTH)
    assert [user.status for user in done.users] == ["served", "served"]
    assert board.true_snr_db() > GOOD_SNR_DB - 1
    assert done.min_snr_db == pytest.approx(best_dbm - 36 + board.true_snr_db() + 116, abs=2)


@pytest.mark.parametrize("place", ["cell", "user", "report"])
async def test_a_stated_noise_holds_for_handsets_even_if_it_is_the_default(board, place):
    stated = {"cell": {}, "user": {}, "report": {}} | {place: {"noise_dbm": -90}}
    as_handsets(board, -60, **stated["report"])
    async with cell_on(board, **stated["cell"]) as cell:
        for user in ANGLES_DEG:
            await cell.put_user(user, UserRequest(**stated["user"]))
        done = await cell.train(BOTH)
    assert done.min_snr_db == pytest.approx(-60 - 36 + board.true_snr_db() + 90, abs=2)


async def test_a_near_handsets_best_beams_are_not_taken_for_other_units(board):
    as_handsets(board, -45)
    async with cell_on(board) as cell:
        assert "units" not in await problems(cell)
