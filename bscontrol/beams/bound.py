"""The full-digital bound on a group's minimum SNR (the paper's SDR-FD), without a solver.

No unit-power beam gives every user more than 1/Σλ, for any λ ≥ 0 that keeps I − Σ λₖhₖhₖᴴ positive
semidefinite. That matrix is so exactly when I − Λ^½·G·Λ^½ is, with G the users' Gram matrix, which
leaves K unknowns whatever the array's size. Newton steps on a logarithmic barrier raise Σλ. Every
step is checked by a Cholesky factorisation, so the result is a bound wherever the search stops.
"""

import numpy as np

from bscontrol.beams.jit import kernel
from hw_drivers.array import Complexes, Floats

_TOLERANCE = 1e-3  # of the bound: 0.004 dB
_MAX_STEPS = 100


def snr_bound(channels: Complexes) -> float:
    """The linear SNR that no beam exceeds for all of the users, given their channels (K, N)."""
    channels = np.ascontiguousarray(channels, np.complex128)
    if channels.ndim != 2 or channels.size == 0:
        raise ValueError(f"channels must have shape (users, elements), not {channels.shape}")
    bound = _bound(channels)
    if bound < 0:
        raise ValueError("a channel is not finite, or its power is too great to hold")
    return bound


@kernel
def _bound(channels: Complexes) -> float:
    users, elements = channels.shape
    vectors = np.empty((5, users))
    worth, load, trial, slope, norm = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    matrices = np.empty((4, users, users), dtype=np.complex128)
    gram, factor, inverse, hessian = matrices[0], matrices[1], matrices[2], matrices[3]
    step = np.empty(users, dtype=np.complex128)

    weakest = np.inf
    for k in range(users):
        for j in range(k + 1):
            gram[k, j] = _dot(channels, k, j, 0, elements)
        if not gram[k, k].real < np.inf:
            return -1.0
        weakest = min(weakest, gram[k, k].real)
        norm[k] = np.sqrt(gram[k, k].real)
    if weakest < 1e-290:
        return weakest  # what the weakest user could have alone is a bound too

    # With channels of unit length, the unknowns are loads λₖ‖hₖ‖² between 0 and 1.
    for k in range(users):
        worth[k] = weakest / gram[k, k].real
        load[k] = 0.5 / users
        for j in range(k + 1):
            gram[k, j] = gram[k, j] * (1 / norm[k]) * (1 / norm[j])
    barrier = _barrier(gram, load, factor)
    total = 0.0
    for k in range(users):
        total += worth[k] * load[k]
    pull = 4.0 * users

    for _ in range(_MAX_STEPS):
        _invert(factor, inverse)
        for k in range(users):
            for j in range(k):
                entry = _dot(inverse, k, j, k, users)
                hessian[k, j] = entry.real * entry.real + entry.imag * entry.imag
            excess = _dot(inverse, k, k, k, users).real - 1
            hessian[k, k] = excess * excess + 1
            slope[k] = pull * worth[k] * load[k] + 1 - excess
        if not _cholesky(hessian) > -np.inf:
            break
        for k in range(users):
            value = complex(slope[k])
            for j in range(k):
                value -= hessian[k, j] * step[j]
            step[k] = value * (1 / hessian[k, k].real)
        decrement = 0.0
        for k in range(users - 1, -1, -1):
            step[k] *= 1 / hessian[k, k].real
            decrement += step[k].real * slope[k]
            for j in range(k):
                step[j] -= hessian[k, j] * step[k]

        length = 1.0
        while length > 1e-9:
            new_total = 0.0
            for k in range(users):
                trial[k] = load[k] * (1 + length * step[k].real)
                new_total += worth[k] * trial[k]
            new_barrier = _barrier(gram, trial, factor)
            if (
                pull * (new_total - total) + new_barrier - barrier
                >= 0.1 * length * decrement - 1e-9
            ):
                break
            length *= 0.5
        else:
            break
        total, barrier = new_total, new_barrier
        for k in range(users):
            load[k] = trial[k]
        if decrement < 1.0:  # near the central path, where the gap is at most 2K/pull
            if 2 * users < _TOLERANCE * pull * total:
                break
            pull *= 8.0
    return weakest / max(total, 1.0)


@kernel
def _barrier(gram: Complexes, load: Floats, factor: Complexes) -> float:
    """log det(I − Λ^½·G·Λ^½) + Σ log λ, or −∞ outside the feasible set. Leaves the factor."""
    total = 0.0
    for k in range(len(load)):
        if not load[k] > 0:
            return -np.inf
        total += np.log(load[k])
        for j in range(k + 1):
            factor[k, j] = gram[k, j] * -np.sqrt(load[k] * load[j])
        factor[k, k] += 1.0
    return total + _cholesky(factor)


@kernel
def _cholesky(matrix: Complexes) -> float:
    """Factor the lower triangle in place. Returns log det, or −∞ unless positive definite."""
    log_det = 0.0
    for k in range(len(matrix)):
        for j in range(k):
            matrix[k, j] = (matrix[k, j] - _dot(matrix, k, j, 0, j)) * (1 / matrix[j, j].real)
        pivot = (matrix[k, k] - _dot(matrix, k, k, 0, k)).real
        if not pivot > 0:
            return -np.inf
        matrix[k, k] = np.sqrt(pivot)
        log_det += np.log(pivot)
    return log_det


@kernel
def _invert(factor: Complexes, inverse: Complexes) -> None:
    """Write the transpose of the factor's inverse into the upper triangle of `inverse`."""
    for column in range(len(factor)):
        for k in range(column, len(factor)):
            total = 1.0 + 0j if k == column else 0j
            for j in range(column, k):
                total -= factor[k, j] * inverse[column, j]
            inverse[column, k] = total * (1 / factor[k, k].real)


@kernel
def _dot(matrix: Complexes, row: int, other: int, start: int, stop: int) -> complex:
    total = 0j
    for n in range(start, stop):
        total += matrix[row, n] * matrix[other, n].conjugate()
    return total
