"""The full-digital bound on a group's minimum SNR (the paper's SDR-FD), without a solver.

No unit-power beam gives every user more than 1/Σλ, for any λ ≥ 0 that keeps I − Σ λₖhₖhₖᴴ positive
semidefinite. With G the users' Gram matrix, that is G⁻¹ − diag(λ) ⪰ 0: K unknowns, whatever the
array's size. A primal-dual interior-point method raises Σλ. Every step is checked by a Cholesky
factorisation, so the result is a bound wherever the search stops.
"""

import numpy as np

from bscontrol.design.covariance_bound import covariance_bound
from bscontrol.design.objective import as_factors
from bscontrol.numerics.cholesky import factorise, solve
from bscontrol.numerics.jit import kernel, kernel_part
from hw_drivers.array import Complexes, Floats

_TOLERANCE = 5e-4  # of the bound: 0.002 dB
_RIDGE = 1e-6  # makes G invertible when users coincide or outnumber elements; only raises the bound
_FAINTEST = 1e-290  # a power that can still be divided by
_MAX_STEPS = 100
_MARGIN = 0.9  # how much of the way to a constraint one step may go


def snr_bound(channels: Complexes) -> float:
    """The linear SNR that no beam exceeds for all of the users, (K, N) or (K, r, N)."""
    factors = as_factors(channels)
    if factors.size == 0:
        raise ValueError(f"channels of shape {np.shape(channels)} hold nothing")
    if factors.shape[1] == 1:
        bound = _bound(factors[:, 0])
    else:
        parts = factors.reshape(len(factors), -1).view(np.float64)
        powers = np.einsum("kn,kn->k", parts, parts)
        bound = float(powers.min()) if np.isfinite(powers).all() else -1.0
        if bound >= _FAINTEST:
            bound = covariance_bound(factors, powers)
    if bound < 0:
        raise ValueError("a channel is not finite, or its power is too great to hold")
    return bound


@kernel
def _bound(channels: Complexes) -> float:
    users, elements = channels.shape
    gram = np.empty((users, users), dtype=np.complex128)
    need = np.empty(users)
    weakest = np.inf
    for k in range(users):
        for j in range(k + 1):
            gram[k, j] = _dot(channels, k, channels, j, 0, elements)
        need[k] = gram[k, k].real
        if not need[k] < np.inf:
            return -1.0
        weakest = min(weakest, need[k])
    if weakest < _FAINTEST:
        return weakest  # what the weakest user could have alone is a bound too

    # Each channel is scaled to length 1, and needs less power the longer it was.
    for k in range(users):
        for j in range(k):
            gram[k, j] *= 1 / (np.sqrt(need[k]) * np.sqrt(need[j]))
        gram[k, k] = 1 + _RIDGE
    for k in range(users):
        need[k] = weakest / need[k]
    return weakest / max(_least_power(gram, need), 1.0)


@kernel
def _least_power(gram: Complexes, need: Floats) -> float:
    """From below, the least tr(G⁻¹Y) over Y ⪰ 0 with diag(Y) ≥ need.

    Its dual is the greatest need·λ with a slack G⁻¹ − diag(λ) ⪰ 0. `price` is λ, and `signal` Y.
    """
    users = len(need)
    matrices = np.empty((5, users, users), dtype=np.complex128)
    signal, slack, inverse = matrices[0], matrices[1], matrices[2]
    change, work = matrices[3], matrices[4]
    price, step, newton = np.empty(users), np.empty(users), np.empty((users, users))
    for k in range(users):
        price[k], step[k] = 0.0, 0.5 / users
        for j in range(k + 1):
            signal[k, j], signal[j, k] = 2 * gram[k, j], 2 * gram[k, j].conjugate()
    _cholesky(gram)
    _invert(gram, slack)

    lower, primal = 0.0, 0.0
    for _ in range(_MAX_STEPS):
        dual = 1.0
        for k in range(users):
            for j in range(k):
                change[k, j] = 0.0
            change[k, k] = -step[k]
            if step[k] < 0:
                dual = min(dual, -_MARGIN * price[k] / step[k])
        dual = _advance(slack, change, dual, work)
        if dual == 0:
            break
        lower = gap = 0.0
        for k in range(users):
            price[k] += dual * step[k]
            lower += need[k] * price[k]
            gap += _dot(slack, k, signal, k, 0, users).real
            gap += price[k] * (signal[k, k].real - need[k])
        if gap < _TOLERANCE * lower:
            break

        # Newton's step to the point that has a share of the gap: a smaller one after long steps.
        aim = gap / (2 * users) * max(1 - min(primal, dual), 0.2)
        _invert(work, inverse)
        for k in range(users):
            for j in range(k + 1):
                newton[k, j] = (signal[k, j] * inverse[j, k]).real
            newton[k, k] += (signal[k, k].real - need[k]) / price[k]
            step[k] = need[k] + aim * (1 / price[k] - inverse[k, k].real)
        if not factorise(newton, users):
            break
        solve(newton, users, step)

        for k in range(users):
            for j in range(users):
                work[0, j] = signal[k, j] * step[j]
            for j in range(users):
                change[k, j] = _dot(work, 0, inverse, j, 0, users)
        primal = 1.0
        for k in range(users):
            for j in range(k + 1):
                mixed = 0.5 * (change[k, j] + change[j, k].conjugate())
                change[k, j] = aim * inverse[k, j] + mixed - signal[k, j]
            if change[k, k].real < 0:
                primal = min(primal, _MARGIN * (need[k] - signal[k, k].real) / change[k, k].real)
        primal = _advance(signal, change, primal, work)
    return lower


@kernel_part
def _advance(matrix: Complexes, change: Complexes, length: float, factor: Complexes) -> float:
    """Add as much of `length`·`change` as keeps the matrix positive definite, and say how much.

    Reads the lower triangle of `change`, and leaves the new matrix's Cholesky factor in `factor`.
    """
    while length > 1e-6:
        for k in range(len(matrix)):
            for j in range(k + 1):
                factor[k, j] = matrix[k, j] + length * change[k, j]
        if _cholesky(factor):
            for k in range(len(matrix)):
                for j in range(k + 1):
                    matrix[k, j] += length * change[k, j]
                    matrix[j, k] = matrix[k, j].conjugate()
            return length
        length *= 0.7
    return 0.0


@kernel_part
def _cholesky(matrix: Complexes) -> bool:
    """As `factorise`, for a Hermitian matrix."""
    for k in range(len(matrix)):
        for j in range(k + 1):
            rest = matrix[k, j] - _dot(matrix, k, matrix, j, 0, j)
            if j < k:
                matrix[k, j] = rest * (1 / matrix[j, j].real)
            elif rest.real > 0:
                matrix[k, k] = np.sqrt(rest.real)
            else:
                return False
    return True


@kernel_part
def _invert(factor: Complexes, inverse: Complexes) -> None:
    """Fill `inverse` from a matrix's Cholesky factor L, which is overwritten with L⁻ᴴ."""
    size = len(factor)
    for j in range(size):
        factor[j, j] = 1 / factor[j, j].real
    for j in range(size):
        for k in range(j + 1, size):
            factor[j, k] = _dot(factor, j, factor, k, j, k) * -factor[k, k].real
    for k in range(size):
        for j in range(k + 1):
            inverse[k, j] = _dot(factor, k, factor, j, k, size)
            inverse[j, k] = inverse[k, j].conjugate()


@kernel_part
def _dot(left: Complexes, i: int, right: Complexes, j: int, start: int, stop: int) -> complex:
    """Σ left[i, n]·conj(right[j, n]). Unsigned indices need no check, so the loop vectorises."""
    re = im = 0.0
    for n in range(np.uintp(start), np.uintp(stop)):
        a, b = left[i, n], right[j, n]
        re += a.real * b.real + a.imag * b.imag
        im += a.imag * b.real - a.real * b.imag
    return complex(re, im)
