"""The paper's semidefinite baselines, on CVXPY.

Both relax the beam f to a matrix X ⪰ 0 that stands for f·fᴴ. SDR-FD limits only the total power,
which makes it a bound. SDR-CA fixes each element's power, then draws beams from X.
"""

import warnings
from typing import Any

import numpy as np

from bscontrol.lab.extras import require
from hw_drivers.array import Array, Codes, Complexes
from hw_drivers.sim.channels import complex_normal

SDR_CA_MAX_ELEMENTS = 64  # its time grows at least with the cube of this
_CANDIDATES = 1000


def sdr_fd(channels: Complexes) -> float:
    """The full-digital optimum of the least linear SNR, for channels (K, N)."""
    cp = require("cvxpy")
    within_span = np.linalg.qr(channels.T).R.T  # power outside it reaches nobody
    size = within_span.shape[1]
    matrix = cp.Variable((size, size), hermitian=size > 1)
    return _maximise(within_span, matrix, cp.real(cp.trace(matrix)) == 1, solver="CLARABEL")


def sdr_ca(array: Array, channels: Complexes, rng: np.random.Generator) -> Codes:
    """The best quantized beam (N,) among X's main eigenvector and 1,000 draws from CN(0, X)."""
    cp = require("cvxpy")
    matrix = cp.Variable((array.elements, array.elements), hermitian=True)
    # A unit diagonal, and a tolerance no finer than the rounding to codes, are what SCS does best.
    _maximise(
        channels / np.sqrt(array.elements),
        matrix,
        cp.real(cp.diag(matrix)) == 1,
        solver="SCS",
        eps=1e-3,
        max_iters=5000,
    )
    powers, vectors = np.linalg.eigh(matrix.value)
    draws = complex_normal(rng, (_CANDIDATES, array.elements)) * np.sqrt(powers.clip(0))
    beams = array.quantize(np.angle([vectors[:, -1], *(draws @ vectors.T)]))
    best: Codes = beams[np.abs(array.weights(beams) @ channels.conj().T).min(axis=1).argmax()]
    return best


def _maximise(channels: Complexes, matrix: Any, power_limit: Any, **options: Any) -> float:
    """Solve for `matrix`. Each user's constraint is scaled by its own power, as solvers prefer."""
    cp = require("cvxpy")
    powers = (np.abs(channels) ** 2).sum(axis=1)
    least = cp.Variable()
    served = [
        cp.real(unit.conj() @ matrix @ unit) >= least * (powers.min() / power)
        for unit, power in zip(channels / np.sqrt(powers)[:, None], powers, strict=True)
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        cp.Problem(cp.Maximize(least), [matrix >> 0, power_limit, *served]).solve(**options)
    return float(least.value * powers.min())
