"""What the simulated driver does beyond the conformance suite."""

import asyncio
import threading
import time

import numpy as np
import pytest

from hw_drivers.driver import BoardDownError, BoardRefusedError
from hw_drivers.files.text import FileError
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings

BEAMS = np.random.default_rng(0).integers(0, 64, (20, 64), dtype=np.int16)


class Heard:
    def __init__(self):
        self.boards, self.reports = [], []
        self.linked, self.reported = self.boards.append, self.reports.append


async def opened(clock=lambda: 0.0, **settings):
    driver, heard = SimDriver(SimSettings(**settings), clock), Heard()
    await driver.open(heard)
    return driver, heard


async def test_reports_come_before_the_sweep_returns_and_match_the_true_channel():
    driver, heard = await opened(snr_db=80, noise_dbm=-150)
    await driver.sweep(7, BEAMS)

    signal = driver.scene.channels().conj() @ driver.scene.array.weights(BEAMS).T
    assert heard.boards[0].reports_inline
    assert [(r.sweep, r.user) for r in heard.reports] == [(7, "ue-1"), (7, "ue-2"), (7, "ue-3")]
    readings = np.array([report.rssi_dbm for report in heard.reports])
    assert readings == pytest.approx(20 * np.log10(np.abs(signal)) - 150, abs=0.6)


async def test_a_sweep_leaves_its_last_probe_on_the_array():
    driver, _ = await opened()
    await driver.apply(BEAMS[0])
    assert np.array_equal(driver.codes, BEAMS[0])
    await driver.sweep(1, BEAMS)
    assert np.array_equal(driver.codes, BEAMS[-1])


async def test_a_report_of_the_best_beams_names_them():
    driver, heard = await opened(best_beams=2, snr_db=80, users=1)
    await driver.sweep(1, BEAMS)
    strength = np.abs(driver.scene.array.weights(BEAMS) @ driver.scene.channels()[0].conj())
    [report] = heard.reports
    assert set(report.beams) == set(np.argsort(strength)[-2:])
    assert report.last


async def test_a_lost_report_is_not_delivered():
    driver, heard = await opened(report_loss=1)
    await driver.sweep(1, BEAMS)
    assert heard.reports == []


@pytest.mark.parametrize("redraw", [False, True])
async def test_a_restart_forgets_the_beam_and_may_redraw_the_errors(redraw):
    driver, heard = await opened(phase_error_deg=90, redraw_errors=redraw)
    await driver.apply(BEAMS[0])
    before = driver.scene.channels()
    driver.restart()
    assert driver.codes is None
    assert heard.boards[0].boot != heard.boards[1].boot
    assert np.array_equal(driver.scene.channels(), before) != redraw


@pytest.mark.parametrize(("users", "on_loop"), [(3, True), (500, False)])
async def test_only_small_sweeps_are_computed_on_the_event_loop(users, on_loop):
    threads = []
    driver, heard = await opened(lambda: threads.append(threading.get_ident()) or 0.0, users=users)
    assert threading.get_ident() not in threads
    await driver.sweep(1, BEAMS)
    assert (threading.get_ident() in threads) == on_loop
    assert len(heard.reports) == users


async def test_bad_commands_are_refused_and_change_nothing():
    driver, _ = await opened(max_beams=8)
    with pytest.raises(BoardRefusedError, match="1 to 8 beams, not 20"):
        await driver.sweep(1, BEAMS)
    with pytest.raises(BoardRefusedError, match="0 to 63"):
        await driver.apply(BEAMS[0] + 64)
    assert driver.codes is None
    await driver.close()
    with pytest.raises(BoardDownError):
        await driver.apply(BEAMS[0])


async def test_a_missing_file_fails_the_opening(tmp_path):
    with pytest.raises(FileError, match=r"absent\.csv: No such file"):
        await opened(rays=tmp_path / "absent.csv")


async def test_a_wide_band_is_read_in_power_and_the_averaging_may_be_stated():
    driver, heard = await opened(bandwidth_mhz=400, samples=10**9, state_samples=True, step_db=0)
    await driver.sweep(1, BEAMS)
    signal = driver.scene.channels().conj() @ driver.scene.array.weights(BEAMS).T
    assert signal.shape == (3, 32, 20)
    expected = 10 * np.log10(1 + np.sum(np.abs(signal) ** 2, axis=1)) - 90
    assert np.array([r.rssi_dbm for r in heard.reports]) == pytest.approx(expected, abs=0.01)
    assert heard.reports[0].samples == 10**9


@pytest.mark.parametrize("beam_ms", [0.01, 2])
async def test_a_slow_board_takes_its_time_and_reads_each_beam_at_its_own_moment(beam_ms):
    user = {"id": "a", "blocked_s": [[0.0045 * beam_ms, 0.0115 * beam_ms]]}
    driver, heard = await opened(users=[user], beam_ms=beam_ms, snr_db=80, blockage_db=200)
    beams = np.tile(driver.scene.array.quantize(np.angle(driver.scene.channels())), (20, 1))
    began = time.monotonic()
    await driver.sweep(1, beams)
    assert time.monotonic() - began >= 0.019 * beam_ms
    readings = heard.reports[0].rssi_dbm
    assert np.flatnonzero(readings < readings[0] - 6).tolist() == list(range(5, 12))


async def test_a_slow_sweep_leaves_the_loop_free_and_stops_where_it_is_cancelled():
    driver, heard = await opened(beam_ms=10_000)
    sweep = asyncio.create_task(driver.sweep(1, BEAMS))
    await asyncio.sleep(0)
    sweep.cancel()
    await asyncio.wait([sweep])
    assert np.array_equal(driver.codes, BEAMS[0])
    assert heard.reports == []
