"""What the `evaluate` commands ask about ray files and offsets."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, get_args

import typer

from bscontrol.cli.output import print_note
from hw_drivers.files.offsets import AngleUnit
from hw_drivers.files.traces import RayFormat, RayUnit

_option = partial(typer.Option, rich_help_panel="Where the files leave a doubt")
_RAY_UNITS = ", ".join(get_args(RayUnit))

RayUnits = Annotated[str | None, _option(help=f"Of a table of rays, with commas: {_RAY_UNITS}.")]
Transmitter = Annotated[str | None, _option(help="Which of a ray file's transmitters.")]
CarrierGhz = Annotated[
    float | None,
    _option(min=0.1, max=1000, help="Of a band (default: 28), and of traced paths with no phase."),
]
OffsetsUnit = Annotated[AngleUnit | None, _option(help="Of --offsets.")]


def ray_format(units: str | None, carrier_ghz: float | None, transmitter: str | None) -> RayFormat:
    words = (units or "").lower().replace(",", " ").split()
    if not set(words) <= set(get_args(RayUnit)):
        raise ValueError(f"--ray-units takes some of {_RAY_UNITS}; not {units!r}")
    if math.isnan(carrier_ghz or 0):
        raise ValueError("--carrier-ghz must be a number")
    return RayFormat(words, carrier_ghz, transmitter)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_note(record.getMessage())


@contextmanager
def assumptions_noted() -> Iterator[None]:
    """Print as notes what the readers of files would tell a service's log."""
    log, notes = logging.getLogger("hw_drivers"), _Notes(logging.WARNING)
    log.addHandler(notes)
    try:
        yield
    finally:
        log.removeHandler(notes)
