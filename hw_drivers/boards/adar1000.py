"""Analog Devices ADAR1000 beamformers, through pyadi-iio. Not yet tried on a physical board."""

from collections.abc import Mapping, Sequence

_CHANNELS = 4
_STORED_BEAMS = 121
_ONE_CHIP = {"csb1_chip1": (1, 2, 3, 4)}
_ROUNDING_DEG = 5.0  # the kernel driver may take a neighbour in its table of phases


class Adar1000:
    """Sets phases and nothing else: bias, gain and enables stay as the board's own set-up has them.

    `chips` maps each chip's label to the elements on its four channels, counted from 1 as in the
    vendor's documents. `path` is "tx", or "rx" for a board that only receives. With `slots`,
    beams go through that many of the chips' stored beams, each with the gains found at the start.
    """

    bits = 7

    def __init__(
        self,
        uri: str,
        chips: Mapping[str, Sequence[int]] = _ONE_CHIP,
        path: str = "tx",
        slots: int = 0,
    ) -> None:
        if type(slots) is not int or not 0 <= slots <= _STORED_BEAMS:
            raise ValueError(f"slots is a number up to {_STORED_BEAMS}, not {slots!r}")
        if path not in ("tx", "rx"):
            raise ValueError(f'path is "tx" or "rx", not {path!r}')
        if not isinstance(chips, Mapping) or not chips:
            raise ValueError("chips is a table, such as {BEAM0 = [7,8,5,6], BEAM1 = [3,4,1,2]}")
        self.elements = _CHANNELS * len(chips)
        numbers = list(range(1, self.elements + 1))
        named = sorted(number for channels in chips.values() for number in channels)
        if named != numbers or any(len(channels) != _CHANNELS for channels in chips.values()):
            raise ValueError(
                f"chips must name each element from 1 to {self.elements} once, four to a chip"
            )
        try:
            import adi
        except (ImportError, OSError, AttributeError, TypeError) as error:
            # Without the C library, the binding fails in one of the last three ways.
            raise ImportError(
                'the ADAR1000 needs `pip install ".[adar1000]"` in a checkout, '
                f"and the system's libiio ({error})"
            ) from None

        chip_numbers = range(1, len(chips) + 1)
        try:
            self._array = adi.adar1000_array(
                uri,
                chip_ids=list(chips),
                device_map=[list(chip_numbers)],
                element_map=[numbers],
                device_element_map=dict(zip(chip_numbers, chips.values(), strict=True)),
            )
        except Exception as error:  # pyadi-iio raises nothing more exact
            raise ConnectionError(f"{error} at {uri}") from None
        self._path = path
        self.slots = slots
        self._chips = chips
        self._written: list[float] | None = None
        self._stored: dict[int, list[int]] = {}
        self._selected: int | None = None
        self._channels = [self._array.elements[number] for number in numbers]
        self._gains = [
            (getattr(channel, f"{path}_attenuator"), int(getattr(channel, f"{path}_gain")))
            for channel in (self._channels if slots else ())
        ]

    def write(self, codes: list[int]) -> None:
        self._written = self._degrees(codes)
        setattr(self._array, f"all_{self._path}_phases", [self._written])

    def latch(self) -> None:
        getattr(self._array, f"latch_{self._path}_settings")()

    def store(self, slot: int, codes: list[int]) -> None:
        for channel, gain, degrees in zip(
            self._channels, self._gains, self._degrees(codes), strict=True
        ):
            getattr(channel, f"save_{self._path}_beam")(slot, *gain, degrees)
        self._stored[slot] = codes

    def select(self, slot: int) -> None:
        for chip in self._array.devices.values():
            if self._selected is None:  # the vendor's set-up bypasses the memory
                # Not through the property, whose setter in pyadi-iio writes `bias_enable` instead.
                chip._set_iio_dev_attr_str("common_mem_enable", 1)
                chip.beam_mem_enable = True
            setattr(chip, f"common_{self._path}_beam_state", slot)
        if self._selected is None:  # the registers are off the air now: mark them for `ping`
            self.write([1 << (self.bits - 1)] * self.elements)
        self._selected = slot
        self.latch()

    def ping(self) -> None:
        """A reset zeroes the driver's phases, so read each chip's that lies farthest from zero."""
        written = dict(enumerate(self._written or [0.0] * self.elements, start=1))
        for chip, numbers in self._chips.items():
            number = max(numbers, key=lambda number: _apart(written[number], 0))
            found = float(getattr(self._channels[number - 1], f"{self._path}_phase"))
            if self._written and _apart(found, written[number]) > _ROUNDING_DEG:
                raise RuntimeError(
                    f"{chip} was reset, or another program steers it: element {number} holds "
                    f"{found:g}°, not {written[number]:g}°. After a reset, run its set-up again"
                )

    def close(self) -> None:
        """Leave the beam on air in the registers, which is where other programs write theirs."""
        try:
            if self._selected is not None:
                self.write(self._stored[self._selected])
                for chip in self._array.devices.values():
                    chip.beam_mem_enable = False
                self.latch()
        finally:
            self._array.close()

    def _degrees(self, codes: list[int]) -> list[float]:
        # Exact grid values in [0, 360): the kernel driver rounds others, and not always to nearest.
        return [code * 360 / (1 << self.bits) for code in codes]


def _apart(first_deg: float, second_deg: float) -> float:
    return abs((first_deg - second_deg + 180) % 360 - 180)
