"""A phase-shifter array, and the codes that steer it.

Code c on a B-bit element is the weight e^{j2πc/2^B}/√N. Weights f reach a channel h as hᴴf.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hw_drivers.limits import MAX_BITS, MAX_ELEMENTS, MIN_ELEMENTS

Codes = NDArray[np.int16]
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Flags = NDArray[np.bool_]

# Codewords often fall exactly between two codes. Without this nudge, rounding error picks the side.
_TIE_BREAK = 1e-7


@dataclass(frozen=True, slots=True)
class Array:
    """A linear array, or with `rows` a rectangular one whose elements are counted row by row."""

    elements: int
    bits: int
    spacing: float = 0.5  # wavelengths, along both axes
    rows: int = 1

    def __post_init__(self) -> None:
        if not MIN_ELEMENTS <= self.elements <= MAX_ELEMENTS:
            raise ValueError(
                f"an array has {MIN_ELEMENTS} to {MAX_ELEMENTS} elements, not {self.elements}"
            )
        if not 1 <= self.bits <= MAX_BITS:
            raise ValueError(f"a phase shifter has 1 to {MAX_BITS} bits, not {self.bits}")
        if not 0 < self.spacing < np.inf:
            raise ValueError(f"spacing must be a positive number, not {self.spacing}")
        if self.rows < 1 or self.elements % self.rows:
            raise ValueError(f"{self.elements} elements do not fill {self.rows} equal rows")

    @property
    def levels(self) -> int:
        return 1 << self.bits

    @property
    def columns(self) -> int:
        return self.elements // self.rows

    def quantize(self, phases: ArrayLike) -> Codes:
        """The nearest code to each phase in radians, of any sign or size. Ties go up."""
        steps = np.asarray(phases, dtype=np.float64) * (self.levels / (2 * np.pi))
        return (np.floor(steps + (0.5 + _TIE_BREAK)) % self.levels).astype(np.int16)

    def weights(self, codes: Codes) -> Complexes:
        """The unit-power weights f of one beam (N,) or several (P, N)."""
        return _weight_table(self.levels, self.elements).take(codes)

    def degrees(self, codes: Codes) -> Floats:
        return np.multiply(codes, 360.0 / self.levels, dtype=np.float64)

    def steering(self, across: ArrayLike, up: ArrayLike = 0.0) -> Complexes:
        """Unit-modulus responses (..., N) to paths from the given directions.

        A direction is the paper's φ, the phase step between neighbours over π, along a row
        (`across`) and from one row to the next (`up`).
        """
        row, column = np.divmod(np.arange(self.elements), self.columns)
        steps = np.multiply.outer(across, column) + np.multiply.outer(up, row)
        return np.asarray(np.exp(1j * np.pi * steps), dtype=np.complex128)

    def direction(self, angle_deg: ArrayLike) -> Floats:
        """φ for an angle from broadside."""
        return np.asarray(2 * self.spacing * np.sin(np.radians(angle_deg)), dtype=np.float64)

    def angle_deg(self, direction: ArrayLike) -> Floats:
        """The angle from broadside for φ. Of several grating lobes, the one nearest broadside."""
        wrapped = (np.asarray(direction, dtype=np.float64) + 1) % 2 - 1
        sine = np.clip(wrapped / (2 * self.spacing), -1, 1)
        return np.asarray(np.degrees(np.arcsin(sine)), dtype=np.float64)

    def check(self, codes: ArrayLike) -> Codes:
        """One beam (N,) or several (P, N) as codes, or a ValueError that says what is wrong."""
        try:
            beams = np.asarray(codes)
        except ValueError:
            raise ValueError(f"every beam must have {self.elements} codes") from None
        if beams.ndim not in (1, 2) or beams.shape[-1] != self.elements:
            given = beams.shape[-1] if beams.ndim else 1
            raise ValueError(f"a beam must have {self.elements} codes, not {given}")
        if beams.dtype.kind not in "iu" or np.bitwise_or.reduce(beams, None) >> self.bits:
            raise ValueError(
                f"codes of a {self.bits}-bit array are whole numbers from 0 to {self.levels - 1}"
            )
        return beams.astype(np.int16, copy=False)


@cache
def _weight_table(levels: int, elements: int) -> Complexes:
    phases = 2 * np.pi * np.arange(levels) / levels
    return np.asarray(np.exp(1j * phases) / np.sqrt(elements), dtype=np.complex128)
