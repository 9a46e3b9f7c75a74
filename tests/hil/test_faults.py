"""Containers are killed, paused and restarted under the callers' feet."""

import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.hil.conftest import wait_until_ready
from tests.processes import eventually

COMMAND_TIMEOUT_S = 1.0  # the default, which the stack keeps
ANSWER_S = COMMAND_TIMEOUT_S + 0.5  # with room for HTTP, and for a busy machine's scheduler
RECOVERY_S = 2.0
LONG_PAUSE_S = 9.0  # by then the controller has given up the connection with the lost command
# On a slow board it has the most probes, so it outlasts the delay with which an engine strikes.
LONG_ROUND = {"method": "subarray"}


@pytest.fixture
def pool():
    with ThreadPoolExecutor(2) as threads:
        yield threads


@pytest.fixture
def beam(containers, http, cell, board, ramp):
    """The serving beam before the fault."""
    http.put(f"{cell}/beam", json={"codes": ramp(3)}).raise_for_status()
    assert board.holding() == ramp(3)
    return ramp(3)


@pytest.fixture
def sweeping(http, cell, board, beam, pool):
    """A call for a round, once the board is on its probes."""
    call = pool.submit(http.post, f"{cell}/rounds", json=LONG_ROUND)
    eventually(lambda: board.holding() is None, 10)
    return call


def assert_names_the_board(answer):
    assert answer.status_code in (502, 503, 504), answer.text
    assert answer.headers["content-type"] == "application/problem+json"
    assert "tcp://board:5555" in answer.json()["detail"]


def assert_callers_are_refused(http, cell, beam):
    """While the board is away. The beam that it will get back stays as it was."""
    assert_names_the_board(http.post(f"{cell}/rounds", timeout=ANSWER_S))
    assert_names_the_board(http.put(f"{cell}/beam", json={"codes": beam[::-1]}, timeout=ANSWER_S))
    assert_names_the_board(http.get("/readyz", timeout=ANSWER_S))
    assert http.get("/healthz", timeout=ANSWER_S).status_code == 200
    assert http.get(f"{cell}/beam").json()["codes"] == beam


def assert_beam_returns(board, beam, answers, comeback):
    """The clock starts with the last question that went unanswered, so it errs against us."""
    last_silence = time.monotonic()

    def back():
        nonlocal last_silence
        asked = time.monotonic()
        if not (answered := answers()):
            last_silence = asked
        return answered

    eventually(back, 60)
    eventually(lambda: (board.hello() or {}).get("holding") == beam, 30)
    took = time.monotonic() - last_silence
    comeback.result()
    print(f"the beam was back within {took:.2f} s")
    assert took <= RECOVERY_S


def assert_trains(http, cell, board):
    done = http.post(f"{cell}/rounds").json()
    assert done["status"] == "ok", done
    assert board.holding() == done["beam"]["codes"]


def controller_answers(http):
    try:
        return http.get("/healthz", timeout=0.25).is_success
    except httpx.TransportError:
        return False


@pytest.mark.parametrize(("fault", "remedy"), [("kill", "start"), ("pause", "unpause")])
def test_the_board_is_lost_in_mid_sweep(
    containers, http, cell, board, beam, sweeping, pool, fault, remedy
):
    containers["board"].do(fault)
    assert_names_the_board(sweeping.result(ANSWER_S))
    assert_callers_are_refused(http, cell, beam)
    assert_beam_returns(board, beam, board.hello, pool.submit(containers["board"].do, remedy))
    assert board.watch(1) == [beam]
    assert_trains(http, cell, board)


def test_the_board_restarts_while_idle(containers, http, cell, board, beam, pool):
    boot = board.hello(10_000)["boot"]

    def booted_again():
        return (board.hello() or {"boot": boot})["boot"] != boot

    assert_beam_returns(board, beam, booted_again, pool.submit(containers["board"].do, "restart"))
    assert http.get(cell).json()["link"]["boot"] != boot
    assert_trains(http, cell, board)


@pytest.mark.parametrize("pause_s", [0, LONG_PAUSE_S], ids=["short pause", "long pause"])
def test_no_late_command_overwrites_a_newer_beam(
    containers, http, cell, board, ramp, beam, pool, pause_s
):
    def put(codes):
        return http.put(f"{cell}/beam", json={"codes": codes}, timeout=ANSWER_S)

    # With no idle moment for a heartbeat, it is an apply that the frozen board leaves unread.
    pausing = pool.submit(containers["board"].do, "pause")
    late = eventually(lambda: (answer := put(ramp(5))).is_error and answer, 30)
    pausing.result()
    assert_names_the_board(late)
    assert "did not answer apply" in late.json()["detail"]
    time.sleep(pause_s)

    waking = pool.submit(containers["board"].do, "unpause")
    eventually(lambda: put(ramp(7)).is_success, 30)
    assert board.watch(3) == [ramp(7)]
    assert http.get(f"{cell}/beam").json()["codes"] == ramp(7)
    waking.result()


def test_the_controller_is_killed_in_mid_sweep(containers, http, cell, board, beam, sweeping, pool):
    group = http.put(f"{cell}/groups/kept", json={"users": ["ue-1"]}).raise_for_status().json()
    containers["controller"].do("kill")
    assert isinstance(sweeping.exception(ANSWER_S), httpx.TransportError)
    assert board.holding() is None

    starting = pool.submit(containers["controller"].do, "start")
    assert_beam_returns(board, beam, lambda: controller_answers(http), starting)
    assert http.get(f"{cell}/groups/kept").json()["etag"] == group["etag"]
    wait_until_ready(http)
    assert_trains(http, cell, board)


def test_the_controller_is_stopped_in_mid_sweep(containers, http, cell, board, beam, sweeping):
    containers["controller"].do("stop")
    refused = sweeping.result(ANSWER_S)
    assert (refused.status_code, "stopping" in refused.json()["detail"]) == (503, True)
    assert containers["controller"].inspect()["State"]["ExitCode"] == 0
    assert board.holding() == beam

    containers["board"].do("restart")  # now only the data volume knows the beam
    assert board.holding() is None
    containers["controller"].do("start")
    wait_until_ready(http)
    assert board.holding() == beam
    assert_trains(http, cell, board)
