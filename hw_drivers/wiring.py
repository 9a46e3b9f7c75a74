"""How a board's channels differ from the array that the controller reasons about."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator

from hw_drivers.array import Array, Codes
from hw_drivers.limits import MAX_ELEMENTS


class Wiring(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    order: list[int] | Literal["reversed"] | None = Field(
        None,
        description="The board's channel for each element in turn, counted from 0 or from 1; "
        'or "reversed".',
    )
    phase_sign: Literal[1, -1] = Field(1, description="-1 if a higher code retards the phase.")
    offsets_deg: list[float] | None = Field(
        None,
        max_length=MAX_ELEMENTS,
        description="The phase that each element adds, in element order. It is taken off.",
    )
    settle_ms: float = Field(
        0.0, ge=0, le=10_000, description="How long a probe is on air before it is measured."
    )

    @field_validator("order")
    @classmethod
    def _each_channel_once(cls, order: list[int] | str | None) -> list[int] | str | None:
        if not isinstance(order, list):
            return order
        first = 0 if 0 in order else 1
        if missing := set(range(first, first + len(order))) - set(order):
            raise ValueError(f"order must name every channel once, but lacks {min(missing)}")
        return [channel - first for channel in order]

    @property
    def straight(self) -> bool:
        """Whether codes reach the board as they are."""
        return self.order is None and self.phase_sign == 1 and self.offsets_deg is None

    def check(self, array: Array) -> None:
        for name, entries in (("order", self.order), ("offsets_deg", self.offsets_deg)):
            if isinstance(entries, list) and len(entries) != array.elements:
                raise ValueError(
                    f"the wiring's {name} has {len(entries)} entries, "
                    f"but the board has {array.elements} elements"
                )

    def to_board(self, array: Array, codes: Codes) -> Codes:
        """What to send for one beam (N,) or several (P, N). Offsets round to whole codes."""
        if self.offsets_deg is not None:
            codes = codes - self._offset_codes(array)
        codes = (self.phase_sign * codes & (array.levels - 1)).astype(np.int16)
        if self.order is None:
            return codes
        return codes[..., ::-1] if self.order == "reversed" else codes[..., np.argsort(self.order)]

    def from_board(self, array: Array, codes: Codes) -> Codes:
        """The beams that a board's own codes stand for: the inverse of `to_board`."""
        if self.order is not None:
            codes = codes[..., ::-1] if self.order == "reversed" else codes[..., self.order]
        codes = self.phase_sign * codes + self._offset_codes(array)
        return (codes & (array.levels - 1)).astype(np.int16)

    def _offset_codes(self, array: Array) -> Codes:
        return array.quantize(np.radians(np.mod(self.offsets_deg or 0, 360)))
