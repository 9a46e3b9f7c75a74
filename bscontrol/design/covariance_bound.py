"""The bound for users who are covariances: the least top eigenvalue of Σ λₖRₖ, with Σλ = 1.

The weakest user has no more than the λ-weighted mean, fᴴ(Σ λₖRₖ)f. So any weights give a true
bound, and the search for them decides only how tight it is.
"""

import numpy as np

from hw_drivers.array import Complexes, Floats

_TOLERANCE = 1e-3  # of the bound: 0.004 dB
_MAX_STEPS = 60
_MARGIN = 0.9  # how much of the way to a constraint one step may go
_EXACT_WORK = 2**27  # products in one step of the exact search: about a tenth of a second
_ROUGH_WORK = 2**32  # products in the whole of the rough search
_ROUGH_BEAMS = 16


def covariance_bound(factors: Complexes, powers: Floats) -> float:
    """For factors (K, r, N), whose `powers` tr Rₖ are all finite and above zero."""
    users, rank, elements = factors.shape
    rows = (factors / np.sqrt(powers)[:, None, None]).reshape(-1, elements)
    used = rows.any(axis=1)
    rows, owners = rows[used], np.repeat(np.arange(users), rank)[used]
    if len(rows) < elements:  # only the space that they span matters
        rows = np.asarray(np.linalg.qr(rows.T, mode="r")).T

    # Each user now has a power of 1, and needs less of it the stronger it was.
    need = np.maximum(powers.min() / powers, 1e-300)
    exact = len(rows) ** 2 * max(rows.shape[1], 32) <= _EXACT_WORK
    prices = (_exact_prices if exact else _rough_prices)(rows, owners, need)
    top = np.linalg.eigvalsh(_mix(rows, prices[owners]))[-1]
    return float(powers.min() * min(top / (prices @ need), 1.0))


def _exact_prices(rows: Complexes, owners: np.ndarray, need: Floats) -> Floats:
    """The greatest need·λ with a slack I − Σ λₖRₖ ⪰ 0, by a primal-dual interior-point method.

    The primal is the least tr X over signals X ⪰ 0 that leave each user a surplus tr RₖX − needₖ.
    """
    users, identity = len(need), np.eye(rows.shape[1], dtype=np.complex128)
    firsts = np.searchsorted(owners, np.arange(users))
    prices, surplus = np.full(users, 0.5 / users), 2 - need
    signal, slack = 2 * identity, identity - _mix(rows, prices[owners])
    length = 0.0
    for _ in range(_MAX_STEPS):
        gap = np.vdot(slack, signal).real + prices @ surplus
        if gap < _TOLERANCE * (prices @ need):
            break

        # Newton's step to the point that has a share of the gap: a smaller one after long steps.
        aim = gap / (len(slack) + users) * max(1 - length, 0.1)
        inverse = np.linalg.inv(slack)
        heard, strain = rows.conj() @ signal @ rows.T, rows.conj() @ inverse @ rows.T
        pairs = heard.real * strain.real + heard.imag * strain.imag
        newton = np.add.reduceat(np.add.reduceat(pairs, firsts, axis=1), firsts, axis=0)
        pull = need + aim * (1 / prices - np.bincount(owners, strain.diagonal().real))
        step = np.linalg.solve(newton + np.diag(surplus / prices), pull)

        load = _mix(rows, step[owners])
        change = signal @ load @ inverse + aim * inverse
        change = (change + change.conj().T) / 2 - signal
        extra = (aim - surplus * step) / prices - surplus
        primal, dual = _length(signal, change, surplus, extra), _length(slack, -load, prices, step)
        signal, surplus = signal + primal * change, surplus + primal * extra
        slack, prices = slack - dual * load, prices + dual * step
        length = min(primal, dual)
    return prices


def _length(matrix: Complexes, change: Complexes, values: Floats, step: Floats) -> float:
    """How much of a step leaves the values positive, and the matrix positive definite."""
    length = _MARGIN / max(_MARGIN, float(np.max(-step / values)))
    while length > 1e-6:
        try:
            np.linalg.cholesky(matrix + length / _MARGIN * change)
        except np.linalg.LinAlgError:
            length *= 0.7
        else:
            return length
    return 0.0


def _rough_prices(rows: Complexes, owners: np.ndarray, need: Floats) -> Floats:
    """A few beams follow the top eigenvectors, while price moves to the users they serve least."""
    rows = rows.astype(np.complex64)
    steps = int(np.clip(_ROUGH_WORK // (rows.size * _ROUGH_BEAMS), 8, 400))
    draws = np.random.default_rng(0).standard_normal((len(rows), 2 * _ROUGH_BEAMS), np.float32)
    heard, prices, mean = draws.view(np.complex64), need / need.sum(), np.zeros(len(need))
    for step in range(1, steps + 1):
        beams = (heard * prices[owners, None].astype(np.float32)).T @ rows
        heard = (rows @ (beams.conj().T / np.linalg.norm(beams))).conj()
        served = np.bincount(owners, (np.abs(heard) ** 2).sum(axis=1))
        fair = need * (prices @ served) / (prices @ need)
        prices = prices * np.clip(fair / (served + 1e-30), 0.25, 4) ** 0.25
        prices = np.maximum(prices / prices.sum(), 1e-6 * need)
        mean += step**2 * prices  # they swing about the answer
    return mean


def _mix(rows: Complexes, weights: Floats) -> Complexes:
    """Σ weightᵢ·hᵢhᵢᴴ."""
    return np.asarray((rows.T * weights) @ rows.conj())
