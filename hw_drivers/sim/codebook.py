"""The beams that a simulated board with a fixed codebook was made with."""

import numpy as np

from hw_drivers.array import Array, Codes


def fan(array: Array, slots: int) -> Codes:
    """Pencil beams (slots, N), evenly spaced in φ over all that the array sees, row by row."""
    tiers = max(1, round(np.sqrt(slots * array.rows / array.columns))) if array.rows > 1 else 1
    per_tier = -(-slots // tiers)
    tier, place = np.divmod(np.arange(slots), per_tier)
    reach = min(1.0, 2 * array.spacing)
    across, up = (2 * place + 1) / per_tier - 1, (2 * tier + 1) / tiers - 1
    return array.quantize(np.angle(array.steering(reach * across, reach * up)))
