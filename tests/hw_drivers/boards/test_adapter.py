import threading

import pytest

from hw_drivers.boards.adapter import AdapterDriver
from hw_drivers.driver import BoardDownError, BoardRefusedError, BoardTimeoutError
from tests.hw_drivers.peers import PATIENCE_S, Recorder, opened, random_beams

OLD, NEW = random_beams(2)


class Logged:
    elements, bits = 4, 6

    def __init__(self, calls, before_write=lambda: None):
        self.calls, self.before_write = calls, before_write
        self._note("built")

    def _note(self, call):
        self.calls.append((call, threading.get_ident()))

    def write(self, codes):
        self.before_write()
        self._note(codes)

    def latch(self):
        self._note("latch")

    def close(self):
        self._note("close")


async def test_every_call_is_made_in_order_on_one_other_thread():
    calls = []
    async with opened(AdapterDriver(lambda: Logged(calls), "logged")) as (driver, _):
        await driver.apply(NEW)
    assert [call for call, _ in calls] == ["built", NEW.tolist(), "latch", "close"]
    [thread] = {thread for _, thread in calls}
    assert thread != threading.get_ident()


@pytest.mark.parametrize("fault", [OSError, TimeoutError, SystemExit])
async def test_after_an_exception_it_is_built_anew_under_a_new_boot(fault):
    calls, faults = [], [fault("bus error")]

    def fail_once():
        if faults:
            raise faults.pop()

    async with opened(AdapterDriver(lambda: Logged(calls, fail_once), "logged")) as (driver, heard):
        with pytest.raises(BoardRefusedError, match=f"logged: .*{fault.__name__}: bus error"):
            await driver.apply(OLD)
        with pytest.raises(BoardDownError, match="bus error"):
            await driver.apply(OLD)
        assert (await heard.links(2)).boot != heard.boards[0].boot
        await driver.apply(NEW)
    assert [call for call, _ in calls][:4] == ["built", "close", "built", NEW.tolist()]


async def test_a_write_that_hangs_times_out_and_cannot_land_after_a_later_one():
    calls, wake = [], threading.Event()
    hanging = AdapterDriver(lambda: Logged(calls, lambda: wake.wait(PATIENCE_S)), "logged", 0.5)
    async with opened(hanging) as (driver, listener):
        with pytest.raises(BoardTimeoutError):
            await driver.apply(OLD)
        wake.set()
        await listener.links(2)
        await driver.apply(NEW)
    assert [call for call, _ in calls if isinstance(call, list)] == [OLD.tolist(), NEW.tolist()]


@pytest.mark.parametrize(
    ("members", "named"),
    [
        ({"elements": 4, "bits": 6, "write": print}, "lacks latch"),
        ({"elements": 4, "bits": 16, "write": print, "latch": print}, "1 to 10 bits"),
        ({"elements": 4, "bits": 6, "slots": 1, "select": print, "store": print}, "2 slots or"),
        ({"elements": 2, "bits": 6, "slots": 2, "select": print, "codebook": [[0, 0]]}, "each of"),
    ],
)
async def test_an_unfit_adapter_is_named_at_the_start(members, named):
    with pytest.raises(BoardRefusedError, match=named):
        await AdapterDriver(type("Unfit", (), members), "unfit").open(Recorder())


@pytest.mark.parametrize("own", [{"slots": 8}, {"select": print, "slots": ["a"]}, {"store": print}])
async def test_an_adapter_that_uses_these_names_for_something_else_still_takes_codes(own):
    calls = []
    adapter = AdapterDriver(lambda: type("Older", (Logged,), own)(calls), "older")
    async with opened(adapter) as (driver, _):
        await driver.apply(NEW)
    assert calls[1][0] == NEW.tolist()
