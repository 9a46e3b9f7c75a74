"""The paper's Algorithm 2: one sub-array for each direction, joined by the best phase factors.

Sub-arrays are runs of elements, in order of direction, and a weaker user gets a longer one. On a
planar array a run is a band of rows, steered along both axes. Each sub-array is quantized before
the search, and a phase factor adds a whole number of codes, so the search scores the very beam
that is sent.
"""

import numpy as np

from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.numerics.phasors import phasors
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Array, Codes, Complexes, Floats

_CODE, _FLOAT = np.dtype(np.int16), np.dtype(np.float64)  # NumPy takes these faster than types
_NO_ROWS = np.empty(0)
_NO_RESPONSE = np.empty(0, dtype=np.complex128)
_TIE_BREAK = 1e-7  # as in Array.quantize

_ACROSS, _UP, _GAIN, _SHARE = range(4)  # columns of the users' table; a share is a sub-array's
_USER, _SIZE, _FACTOR = range(3)  # columns of the sub-arrays' table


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
    codes = np.empty(array.elements, _CODE)
    directions = _design(
        np.ascontiguousarray(across, _FLOAT),
        _NO_ROWS if up is None or array.rows == 1 else np.ascontiguousarray(up, _FLOAT),
        np.ascontiguousarray(gains, _FLOAT),
        _NO_RESPONSE if response is None else np.ascontiguousarray(response, np.complex128),
        phasors(array.bits),
        array.rows,
        phase_factor_bits,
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
    factor_bits: int,
    max_iterations: int,
    codes: Codes,
) -> int:
    """Fill `codes`, and return the number of directions: 0 if the input is unusable."""
    elements, levels = len(codes), len(table)
    if len(response) != 0 and len(response) != elements:
        return 0
    users = np.empty((len(across), 4))
    parts = np.empty((len(across), 3), dtype=np.intp)
    count = _share_out(users, elements, parts) if _sort(across, up, gains, users) else 0
    if count == 0 or count > elements:
        return count

    # `heard` has what each user receives from each sub-array, then a row for their sum. In `walk`,
    # each user's conjugate channel advances from element to element, and from row to row.
    columns = elements // rows
    heard, walk = (
        np.empty((count + 1, len(users)), np.complex128),
        np.empty((len(users), 3), np.complex128),
    )
    for k in range(len(users)):
        along = -np.pi * users[k, _ACROSS]
        wrap = -np.pi * users[k, _UP] - columns * along if rows > 1 else 0.0
        walk[k, 0] = users[k, _GAIN]
        walk[k, 1] = complex(np.cos(along), np.sin(along))
        walk[k, 2] = complex(np.cos(wrap), np.sin(wrap))
    n = column = 0
    for part in range(count):
        step, rise = users[parts[part, _USER], _ACROSS], users[parts[part, _USER], _UP]
        half_turns = 0.0
        for k in range(len(users)):
            heard[part, k] = 0.0
        for _ in range(parts[part, _SIZE]):
            element = response[n] if len(response) else 1 + 0j
            offset = np.arctan2(element.imag, element.real) / np.pi if len(response) else 0.0
            code = int(np.floor((half_turns - offset) * levels / 2 + (0.5 + _TIE_BREAK)))
            codes[n] = code & (levels - 1)
            radiated = table[code & (levels - 1)] * element
            for k in range(len(users)):
                heard[part, k] += walk[k, 0] * radiated
                walk[k, 0] *= walk[k, 1]
            n, column, half_turns = n + 1, column + 1, half_turns + step
            if column == columns:
                column, half_turns = 0, half_turns + rise - columns * step
                for k in range(len(users)):
                    walk[k, 0] *= walk[k, 2]

    _search(heard, table, max(levels >> factor_bits, 1), max_iterations, parts)
    n = 0
    for part in range(count):
        for _ in range(parts[part, _SIZE]):
            codes[n] = (codes[n] + parts[part, _FACTOR]) & (levels - 1)
            n += 1
    return count


@kernel_part
def _sort(across: Floats, up: Floats, gains: Floats, users: Floats) -> bool:
    """List the users by direction, with gains between 10⁻¹² and 1. False if the input is bad."""
    if len(users) == 0 or len(gains) != len(users) or (len(up) != 0 and len(up) != len(users)):
        return False
    strongest = 1e-290
    for k in range(len(users)):
        step, rise = across[k], up[k] if len(up) else 0.0
        if not (abs(step) + abs(rise) < 1e6 and 0 <= gains[k] < np.inf):
            return False
        strongest = max(strongest, gains[k])
        place = k
        while place and (
            users[place - 1, _ACROSS] > step
            or (users[place - 1, _ACROSS] == step and users[place - 1, _UP] > rise)
        ):
            for field in range(3):
                users[place, field] = users[place - 1, field]
            place -= 1
        users[place, _ACROSS], users[place, _UP], users[place, _GAIN] = step, rise, gains[k]
    for k in range(len(users)):
        users[k, _GAIN] = max(users[k, _GAIN] / strongest, 1e-12)
    return True


@kernel_part
def _share_out(users: Floats, elements: int, parts: Indices) -> int:
    """Merge users by direction, and size each sub-array in proportion to its Σ 1/gain."""
    count, total = 0, 0.0
    for k in range(len(users)):
        if (
            k == 0
            or users[k, _ACROSS] != users[k - 1, _ACROSS]
            or users[k, _UP] != users[k - 1, _UP]
        ):
            parts[count, _USER], users[count, _SHARE] = k, 0.0
            count += 1
        users[count - 1, _SHARE] += 1 / users[k, _GAIN]
        total += 1 / users[k, _GAIN]
    if count > elements:
        return count

    left = elements
    for part in range(count):
        size = left if part == count - 1 else int(elements * users[part, _SHARE] / total + 0.5)
        parts[part, _SIZE] = max(size, 1)
        left -= parts[part, _SIZE]
    for _ in range(-left):  # rounding overspent, so the largest sub-arrays give elements back
        largest = 0
        for part in range(count):
            if parts[part, _SIZE] > parts[largest, _SIZE]:
                largest = part
        parts[largest, _SIZE] -= 1
    return count


@kernel_part
def _search(
    heard: Complexes, table: Complexes, stride: int, max_iterations: int, parts: Indices
) -> None:
    """Give each sub-array but the first its best phase factor, in turn, until none gains."""
    count, users, levels = len(heard) - 1, heard.shape[1], len(table)
    first = (levels + stride + 1) // 2  # π(−1 + 1/2^M) as a code; a tie goes up
    for k in range(users):
        heard[count, k] = 0.0
    for part in range(count):
        parts[part, _FACTOR] = 0
        for k in range(users):
            heard[count, k] += heard[part, k]

    reached = 0.0
    for _ in range(max_iterations):
        best = 0.0
        for part in range(1, count):
            chosen, best = parts[part, _FACTOR], -1.0
            for k in range(users):
                heard[count, k] -= heard[part, k] * table[chosen]
            for factor in range(first, first + levels, stride):
                code, weakest = factor & (levels - 1), np.inf
                for k in range(users):
                    total = heard[count, k] + heard[part, k] * table[code]
                    weakest = min(weakest, total.real * total.real + total.imag * total.imag)
                if weakest > best:
                    chosen, best = code, weakest
            parts[part, _FACTOR] = chosen
            for k in range(users):
                heard[count, k] += heard[part, k] * table[chosen]
        if best <= reached * (1 + 1e-12):
            break
        reached = best
