"""Gets every kernel compiled or loaded: first those of a round, and then those of tracking."""

import logging
import threading
from collections.abc import Callable

import numpy as np

from bscontrol.design.maxmin import design_maxmin
from bscontrol.estimation.covariance import estimate_covariance
from bscontrol.estimation.paths import estimate_paths
from bscontrol.estimation.samples import READ, Samples
from bscontrol.model.slot_gains import slot_gains
from bscontrol.numerics import jit
from bscontrol.numerics.notices import on_first_compilation
from bscontrol.numerics.workers import Workers
from bscontrol.plans import methods, tracking
from bscontrol.probing.probes import Probes, search_probes
from hw_drivers.array import Array

_ARRAY = Array(8, 3)
_one_at_a_time = threading.Lock()

log = logging.getLogger(__name__)


def _sweep() -> tuple[Probes, Samples]:
    _, probes = search_probes(_ARRAY, None, True, 8)
    amplitudes = 1 + np.abs(probes.signals(30 * _ARRAY.steering([0.3])[0]), dtype=float)[None]
    kinds, noises = np.full(amplitudes.shape, READ, np.int8), np.array([[0.0, 1.0, 0.0]])
    return probes, Samples(amplitudes, kinds, noises, np.array([0, len(probes)]), None)


def _path_search() -> None:
    estimate_paths(*_sweep())


def _papers_round() -> None:
    """Also reaches what every round shares: reading receivers, the costs and the bound."""
    methods.rehearse("subarray")


def _designer() -> None:
    design_maxmin(_ARRAY, _ARRAY.steering([-0.4, 0.3]))


def _other_estimators() -> None:
    probes, samples = _sweep()
    estimate_covariance(probes, samples)
    slot_gains(samples, np.arange(len(probes)), len(probes))


# Each core takes the next job. Two that reach one kernel at the same time both compile it, and a
# kernel of a round that none reaches is compiled after them all, on one core.
ROUND_JOBS = (_path_search, _designer, _papers_round, _other_estimators)
LATER_JOBS = (tracking.warm_up,)


def warm_up(on_rounds_ready: Callable[[], None] = lambda: None) -> None:
    jobs, compiling = ROUND_JOBS + LATER_JOBS, False

    def report() -> None:
        if compiling:
            log.info("compiling the kernels", extra={"done": workers.jobs_done, "of": len(jobs)})

    def begin_compiling() -> None:
        nonlocal compiling
        compiling = True
        report()
        if jit.uncached:
            log.warning("every start compiles, until NUMBA_CACHE_DIR names a writable folder")
        else:
            workers.start()

    workers = Workers(jobs, report)
    with _one_at_a_time, on_first_compilation(begin_compiling):
        workers.finish(ROUND_JOBS)
        methods.warm_up()
        on_rounds_ready()
        workers.finish(LATER_JOBS)
