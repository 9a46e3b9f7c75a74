"""`bscontrol calibrate`: measure, show or clear a cell's element offsets."""

import math
from typing import Annotated

import typer

from bscontrol.cli.output import AsJson, print_json, print_line, print_table
from bscontrol.cli.remote import (
    DEFAULT_URL,
    CaFile,
    CellName,
    Token,
    Url,
    connect,
    wait_for_kernels,
)
from bscontrol.models import Calibration, CalibrationRequest, Reference

REFERENCE = "NAME@ANGLE[,ELEVATION]"


def calibrate(
    users: Annotated[
        list[str] | None,
        typer.Option(
            "--user",
            metavar=REFERENCE,
            help="A still user in clear sight, in degrees from broadside. Repeat it for each.",
        ),
    ] = None,
    max_probes: Annotated[int | None, typer.Option(help="Sweep at most this many beams.")] = None,
    show: Annotated[bool, typer.Option("--show", help="Print the stored calibration.")] = False,
    clear: Annotated[bool, typer.Option("--clear", help="Forget the stored calibration.")] = False,
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
    cell: CellName = None,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """Measure each element's phase and gain over the air. Every later round uses them.

    Example: bscontrol calibrate --user ue-1@25 --user ue-2@-40
    """
    if bool(users) + show + clear != 1:
        raise ValueError("give one of --user (as in --user ue-1@25), --show and --clear")
    references = [parse_reference(text) for text in users or ()]
    with connect(url, token, ca_file) as client:
        remote = client.cell(cell)
        if clear:
            remote.clear_calibration()
            if as_json:
                print_json({"cleared": True})
            else:
                print_line("The calibration is cleared.")
            return
        if show:
            calibration = remote.calibration()
        else:
            wait_for_kernels(client)
            request = CalibrationRequest(users=references, max_probes=max_probes)
            calibration = remote.calibrate(request)
    if as_json:
        print_json(calibration)
        return
    _print_calibration(calibration)
    if unused := [user.id for user in references if user.id not in calibration.users]:
        print_line(f"Not used, as silent, too weak or at odds with the rest: {', '.join(unused)}")


def parse_reference(text: str) -> Reference:
    """A user at a known angle, from ue-1@25, or ue-1@25,-10 with an elevation."""
    name, _, place = text.rpartition("@")
    try:
        angles = [float(part.replace("−", "-").removesuffix("°")) for part in place.split(",")]
        angle, elevation = angles if len(angles) == 2 else (*angles, 0.0)
        return Reference(id=name, angle_deg=angle, elevation_deg=elevation)
    except ValueError:
        raise ValueError(
            f"--user takes {REFERENCE} in degrees from -90 to 90, as in ue-1@25, not {text!r}"
        ) from None


def _print_calibration(calibration: Calibration) -> None:
    dead = set(calibration.dead_elements)
    print_table(
        ("Element", "Offset °", "Gain dB", "State"),
        (
            (element, None, None, "dead") if element in dead else (element, offset, gain, None)
            for element, (offset, gain) in enumerate(
                zip(calibration.offsets_deg, calibration.gains_db, strict=True)
            )
        ),
    )
    print_line()
    print_line(
        f"Offsets are good to about {math.ceil(calibration.uncertainty_deg)}°. Measured from "
        f"{', '.join(calibration.users)} with {calibration.probes} probes, "
        f"at {calibration.measured_at:%Y-%m-%d %H:%M %Z}."
    )
    if calibration.stale:
        print_line("It is stale: the board has restarted, or no longer fits it. Calibrate again.")
