"""When workers are started, and what waits for which kernels."""

import pytest

from bscontrol.control import compilation
from bscontrol.control.errors import NotNowError
from bscontrol.numerics import jit
from bscontrol.numerics.notices import announce_compilation
from bscontrol.numerics.workers import Workers
from bscontrol.plans import methods, warm_up
from hw_drivers.background import Faults


@pytest.mark.parametrize(
    ("compiles", "uncached", "starts"), [(True, set(), 1), (False, set(), 0), (True, {"a"}, 0)]
)
def test_workers_start_only_for_a_cache_that_they_can_fill(
    monkeypatch, caplog, compiles, uncached, starts
):
    started = []
    monkeypatch.setattr(Workers, "start", lambda self: started.append(self))
    monkeypatch.setattr(jit, "uncached", uncached)
    monkeypatch.setattr(methods, "warm_up", lambda: None)
    monkeypatch.setattr(warm_up, "ROUND_JOBS", (announce_compilation,) * compiles)
    monkeypatch.setattr(warm_up, "LATER_JOBS", ())
    warm_up.warm_up()
    assert len(started) == starts
    assert ("NUMBA_CACHE_DIR" in caplog.text) == bool(uncached)


@pytest.mark.parametrize("rounds_can_run", [True, False])
async def test_a_fault_refuses_only_what_needs_the_missing_kernels(monkeypatch, rounds_can_run):
    def fail(on_rounds_ready):
        if rounds_can_run:
            on_rounds_ready()
        raise MemoryError

    monkeypatch.setattr(compilation, "warm_up", fail)
    monkeypatch.setattr(compilation, "faults", faults := Faults())
    kernels = compilation.Kernels()
    kernels.start()
    with pytest.raises(NotNowError, match="did not compile: MemoryError"):
        await kernels.wait()
    assert kernels.of_rounds.problem == (None if rounds_can_run else kernels.problem)
    assert faults.count == 1


async def test_a_wait_for_kernels_is_bounded(monkeypatch):
    monkeypatch.setattr(compilation, "LONGEST_COMPILATION_S", 0)
    with pytest.raises(NotNowError, match="still compiling"):
        await compilation.Kernels().of_rounds.wait()
