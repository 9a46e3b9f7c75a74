"""What every kind of ray file comes to, and what its owner may have to say about it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hw_drivers.array import Floats
from hw_drivers.files.arrays import listed
from hw_drivers.files.text import FileError
from hw_drivers.files.units import setting

MAX_RAYS = 1_000_000
MAX_GAIN_DB = 1000
MAX_DELAY_NS = 1e6
_USUAL_CARRIER_GHZ = 60.0  # NIST Q-D's own default

RayUnit = Literal[
    "degrees", "radians", "phase-degrees", "phase-radians",
    "elevation", "zenith",
    "db", "loss", "amplitude", "power",
]  # fmt: skip


@dataclass(frozen=True, slots=True)
class RayFormat:
    units: Sequence[str] = ()  # of a table, where its headings leave them in doubt
    carrier_ghz: float | None = None
    transmitter: str | None = None

    def unit_among(self, *choices: RayUnit) -> RayUnit | None:
        given = [choice for choice in choices if choice in self.units]
        if len(given) > 1:
            raise ValueError(f"a ray file's units cannot be both {given[0]} and {given[1]}")
        return given[0] if given else None

    def chosen(self, path: Path | str, transmitters: Collection[str]) -> str:
        """The transmitter that was asked for, or else the only one."""
        if self.transmitter is not None and self.transmitter in transmitters:
            return self.transmitter
        if self.transmitter is None and len(transmitters) == 1:
            return next(iter(transmitters))
        asked = f"no transmitter {self.transmitter!r}"
        cause = "several transmitters" if self.transmitter is None else asked
        advice = f"set {setting('transmitter')} to one of {listed(transmitters)}"
        raise FileError(path, None, f"has {cause}; {advice}")


@dataclass(frozen=True, slots=True)
class Trace:
    """A value for each path."""

    users: list[str]
    snapshot: NDArray[np.intp]
    gain_db: Floats
    phase_deg: Floats
    azimuth_deg: Floats
    elevation_deg: Floats
    delay_ns: Floats | None
    notes: tuple[str, ...] = ()


def traced(
    path: Path,
    users: Sequence[str],
    snapshot: Sequence[int] | NDArray[np.intp],
    quantities: Floats,
    notes: Sequence[str] = (),
    propagate: RayFormat | None = None,
) -> Trace:
    """From a tracer's (5, paths): delay in s, gain in dB, and phase, zenith and azimuth in degrees.

    Paths with no gain are padding. With `propagate`, the phase of the delay is yet to be added.
    """
    real = quantities[1] > -np.inf
    if not real.any():
        raise FileError(path, None, "no path reaches any receiver")
    delay, gain, phase, zenith, azimuth = quantities[:, real]
    names = [user for user, is_real in zip(users, real, strict=True) if is_real]
    for what, values, least, most in (
        ("delay in seconds", delay, 0, MAX_DELAY_NS * 1e-9),
        ("gain in dB", gain, -MAX_GAIN_DB, MAX_GAIN_DB),
        ("phase", phase, -1e12, 1e12),
        ("zenith angle", zenith, -360, 360),  # diffuse paths are scattered past the poles
        ("azimuth", azimuth, -720, 720),
    ):
        if (wrong := ~((least <= values) & (values <= most))).any():
            first = int(wrong.argmax())
            raise FileError(path, None, f"a path to {names[first]} has {values[first]:g} as {what}")
    if propagate:
        carrier_ghz = propagate.carrier_ghz or _USUAL_CARRIER_GHZ
        phase = phase - 360 * (carrier_ghz * 1e9 * delay % 1)
        if propagate.carrier_ghz is None:
            assumed = f"assuming {carrier_ghz:g} GHz for the paths' phases"
            notes = [*notes, f"{path}: {assumed}; set {setting('carrier_ghz')}"]
    elevation = np.degrees(np.arcsin(np.cos(np.radians(zenith))))
    azimuth = azimuth + 180 * (zenith % 360 > 180)
    steps = np.asarray(snapshot, np.intp)[real]
    return Trace(names, steps, gain, phase, azimuth, elevation, delay * 1e9, tuple(notes))
