"""An array like those of commodity radios, which no model of rows and spacing fits."""

from dataclasses import dataclass

import numpy as np

from hw_drivers.array import Array, Complexes, Floats

# Together these make the elements' gains in any one direction span about 25 dB.
_SPREAD_DB = 18.0  # from the weakest element's mean gain to the strongest's
_RIPPLE_DB = 6.0  # by which an element's gain swings about its mean, with direction
_RIPPLE_CYCLES = 0.75  # the most, between broadside and the array's plane


@dataclass(frozen=True, slots=True)
class IrregularArray:
    places: Floats  # (2, N): across and up, in wavelengths
    gains: Complexes  # (N,), with each element's phase offset
    ripples: Floats  # (3, N): cycles across, cycles up, and the cycle's share at broadside

    @classmethod
    def draw(cls, array: Array, rng: np.random.Generator) -> "IrregularArray":
        """Elements strewn over the square that a grid of them would fill. Their mean gain is 1."""
        count = array.elements
        places = rng.uniform(0, array.spacing * np.sqrt(count), (2, count))
        powers = 10 ** (rng.permutation(np.linspace(0, _SPREAD_DB, count)) / 10)
        powers /= powers.mean() * np.i0(_RIPPLE_DB * np.log(10) / 10)  # i0: the ripple's mean
        gains = np.sqrt(powers) * np.exp(2j * np.pi * rng.random(count))
        cycles = rng.uniform(-_RIPPLE_CYCLES, _RIPPLE_CYCLES, (2, count))
        return cls(places, gains, np.vstack([cycles, rng.random(count)]))

    def response(self, across: Floats, up: Floats) -> Complexes:
        """(..., N), to unit paths whose directions are given as in `Paths`."""
        direction = np.stack([across, up], axis=-1)
        ripple_db = _RIPPLE_DB * np.cos(
            2 * np.pi * (direction @ self.ripples[:2] + self.ripples[2])
        )
        turns = np.exp(2j * np.pi * (direction @ self.places))
        return np.asarray(self.gains * 10 ** (ripple_db / 20) * turns, dtype=np.complex128)
