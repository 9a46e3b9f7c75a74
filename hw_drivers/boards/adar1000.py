"""Analog Devices ADAR1000 beamformers, through pyadi-iio. Not yet tried on a physical board."""

from collections.abc import Mapping, Sequence

_CHANNELS = 4
_ONE_CHIP = {"csb1_chip1": (1, 2, 3, 4)}


class Adar1000:
    """Sets phases and nothing else: bias, gain and enables stay as the board's own set-up has them.

    `chips` maps each chip's label to the elements on its four channels, counted from 1 as in the
    vendor's documents. `path` is "tx", or "rx" for a board that only receives.
    """

    bits = 7

    def __init__(
        self, uri: str, chips: Mapping[str, Sequence[int]] = _ONE_CHIP, path: str = "tx"
    ) -> None:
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

    def write(self, codes: list[int]) -> None:
        # Exact grid values in [0, 360): the kernel driver rounds others, and not always to nearest.
        degrees = [code * 360 / 2**self.bits for code in codes]
        setattr(self._array, f"all_{self._path}_phases", [degrees])

    def latch(self) -> None:
        getattr(self._array, f"latch_{self._path}_settings")()

    def ping(self) -> None:
        getattr(self._array.elements[1], f"{self._path}_phase")

    def close(self) -> None:
        self._array.close()
