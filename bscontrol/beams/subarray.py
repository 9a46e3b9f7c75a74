"""The paper's Algorithm 2: one sub-array for each direction, joined by the best phase factors.

Sub-arrays are runs of elements, in order of direction, and a weaker user gets a longer one. On a
planar array a run is a band of rows, steered along both axes. Each sub-array is quantized before
the search, and a phase factor adds a whole number of codes, so the search scores the very beam
that is sent.
"""

import numpy as np

from bscontrol.beams.codebook import Indices
from bscontrol.beams.jit import kernel
from bscontrol.beams.phasors import phasors
from hw_drivers.array import Array, Codes, Complexes, Floats

_NO_ROWS = np.empty(0)
_NO_RESPONSE = np.empty(0, dtype=np.complex128)
_TIE_BREAK = 1e-7  # as in Array.quantize


def design_subarray(
    array: Array,
    across: Floats,
    gains: Floats,
    up: Floats | None = None,
    response: Complexes | None = None,
    phase_factor_bits: int = 4,
    max_iterations: int = 30,
) -> Codes:
    """The beam (N,) for users in the directions φ `across` (K,), and `up` (K,) on a planar array.

    `gains` (K,) are amplitudes |α|/σ in any common unit. `response` (N,) is a calibration, and the
    last two arguments are the paper's M and I_max. More directions than elements is a ValueError.
    """
    codes = np.empty(array.elements, dtype=np.int16)
    directions = _design(
        np.ascontiguousarray(across, np.float64),
        _NO_ROWS if up is None or array.rows == 1 else np.ascontiguousarray(up, np.float64),
        np.ascontiguousarray(gains, np.float64),
        _NO_RESPONSE if response is None else np.ascontiguousarray(response, np.complex128),
        phasors(array.bits),
        array.rows,
        1 << min(phase_factor_bits, array.bits),
        max_iterations,
        codes,
    )
    if directions == 0:
        raise ValueError("give one finite direction and gain per user, and a response per element")
    if directions > array.elements:
        raise ValueError(
            f"the users lie in {directions} directions, and {array.elements} elements cannot give "
            "each a sub-array: use the multipath method, or a smaller group"
        )
    return codes


@kernel
def _design(
    across: Floats,
    up: Floats,
    gains: Floats,
    response: Complexes,
    table: Complexes,
    rows: int,
    factors: int,
    max_iterations: int,
    codes: Codes,
) -> int:
    """Fill `codes`, and return the number of directions: 0 if the input is unusable."""
    users, elements, levels = len(across), len(codes), len(table)
    columns = elements // rows
    if users == 0 or len(gains) != users or (len(up) != 0 and len(up) != users):
        return 0
    if len(response) != 0 and len(response) != elements:
        return 0

    paths = np.empty((users, 4))  # across, up, gain, and room for a sub-array's share
    strongest = 1e-290
    for user in range(users):
        rise = up[user] if len(up) else 0.0
        if not (abs(across[user]) + abs(rise) < 1e6 and 0 <= gains[user] < np.inf):
            return 0
        strongest = max(strongest, gains[user])
        place = user
        while place and (paths[place - 1, 0], paths[place - 1, 1]) > (across[user], rise):
            for field in range(3):
                paths[place, field] = paths[place - 1, field]
            place -= 1
        paths[place, 0], paths[place, 1], paths[place, 2] = across[user], rise, gains[user]
    for user in range(users):
        paths[user, 2] = max(paths[user, 2] / strongest, 1e-12)

    parts = np.empty((users, 3), dtype=np.intp)  # each sub-array's first user, size and factor
    count = _share_out(paths, elements, parts)
    if count > elements:
        return count

    # heard[part, user] is what the user receives from one sub-array; the last row is their sum.
    heard = np.empty((count + 2, max(users, elements)), dtype=np.complex128)
    radiated = heard[count + 1]
    element = 0
    for part in range(count):
        step, rise = paths[parts[part, 0], 0], paths[parts[part, 0], 1]
        turn, column = 0.0, element % columns
        for _ in range(parts[part, 1]):
            phase = 0.5 * turn
            if len(response):
                phase -= np.arctan2(response[element].imag, response[element].real) / (2 * np.pi)
            code = int(np.floor(phase * levels + (0.5 + _TIE_BREAK))) & (levels - 1)
            codes[element] = code
            radiated[element] = table[code] * response[element] if len(response) else table[code]
            element, column, turn = element + 1, column + 1, turn + step
            if column == columns:
                column, turn = 0, turn + rise - columns * step
    for user in range(users):
        along = complex(np.cos(np.pi * paths[user, 0]), -np.sin(np.pi * paths[user, 0]))
        above = complex(np.cos(np.pi * paths[user, 1]), -np.sin(np.pi * paths[user, 1]))
        path = row_start = complex(paths[user, 2])
        element = column = 0
        for part in range(count):
            total = 0j
            for _ in range(parts[part, 1]):
                total += path * radiated[element]
                element, column, path = element + 1, column + 1, path * along
                if column == columns:
                    row_start *= above
                    column, path = 0, row_start
            heard[part, user] = total

    _search(heard, users, count, table, factors, max_iterations, parts)
    element = 0
    for part in range(count):
        for _ in range(parts[part, 1]):
            codes[element] = (codes[element] + parts[part, 2]) & (levels - 1)
            element += 1
    return count


@kernel
def _share_out(paths: Floats, elements: int, parts: Indices) -> int:
    """Merge sorted users by direction, and size each sub-array in proportion to its Σ 1/gain."""
    count, total = 0, 0.0
    for user in range(len(paths)):
        if (
            user == 0
            or paths[user, 0] != paths[user - 1, 0]
            or paths[user, 1] != paths[user - 1, 1]
        ):
            parts[count, 0], paths[count, 3] = user, 0.0
            count += 1
        paths[count - 1, 3] += 1 / paths[user, 2]
        total += 1 / paths[user, 2]
    if count > elements:
        return count

    left = elements
    for part in range(count):
        size = left if part == count - 1 else int(elements * paths[part, 3] / total + 0.5)
        parts[part, 1] = max(size, 1)
        left -= parts[part, 1]
    for _ in range(-left):  # rounding overspent, so the largest sub-arrays give elements back
        largest = 0
        for part in range(count):
            if parts[part, 1] > parts[largest, 1]:
                largest = part
        parts[largest, 1] -= 1
    return count


@kernel
def _search(
    heard: Complexes,
    users: int,
    count: int,
    table: Complexes,
    factors: int,
    max_iterations: int,
    parts: Indices,
) -> None:
    """Give each sub-array but the first its best phase factor, in turn, until none gains."""
    levels = len(table)
    stride = levels // factors
    first = (levels + stride + 1) // 2  # π(−1 + 1/2^M) as a code; a tie goes up
    for user in range(users):
        heard[count, user] = 0.0
    for part in range(count):
        parts[part, 2] = 0
        for user in range(users):
            heard[count, user] += heard[part, user]

    reached = 0.0
    for _ in range(max_iterations):
        best = 0.0
        for part in range(1, count):
            for user in range(users):
                heard[count, user] -= heard[part, user] * table[parts[part, 2]]
            best = -1.0
            for factor in range(factors):
                code = (first + factor * stride) & (levels - 1)
                weakest = np.inf
                for user in range(users):
                    total = heard[count, user] + heard[part, user] * table[code]
                    weakest = min(weakest, total.real * total.real + total.imag * total.imag)
                if weakest > best:
                    best, parts[part, 2] = weakest, code
            for user in range(users):
                heard[count, user] += heard[part, user] * table[parts[part, 2]]
        if best <= reached * (1 + 1e-12):
            break
        reached = best
