"""`bscontrol design`: a beam from logged sweeps, with no service and no hardware."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from bscontrol.cli.output import AsJson, one_line_errors, print_design, print_json, print_note
from bscontrol.lab.pattern import plot_pattern
from bscontrol.models import Method
from bscontrol.offline.sweep_export import beam_csv
from bscontrol.offline.sweep_log import read_log
from hw_drivers.files.text import UNKNOWN_ENCODING, FileError
from hw_drivers.limits import MAX_BITS, MAX_DBM, MIN_DBM


def design(
    beams: Annotated[Path, typer.Option(help="A row of element phases in degrees per beam.")],
    rssi: Annotated[
        Path,
        typer.Option(help="A row of dBm per user, a column per beam; or user, beam, rssi_dbm."),
    ],
    bits: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_BITS, help="Of the phase shifters. Default: from the phases."),
    ] = None,
    noise_dbm: Annotated[
        float | None,
        typer.Option(min=MIN_DBM, max=MAX_DBM, help="Default: estimated from the readings."),
    ] = None,
    floor_dbm: Annotated[
        float | None, typer.Option(help="This value, or less, marks a missing reading.")
    ] = None,
    spacing: Annotated[float, typer.Option(help="Between elements, in wavelengths.")] = 0.5,
    rows: Annotated[int, typer.Option(help="More than 1: a planar array, row by row.")] = 1,
    method: Annotated[Method, typer.Option(help="How to estimate and design.")] = "auto",
    encoding: Annotated[
        str | None, typer.Option(help="The files' code page, such as cp1251 or gbk.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Write the beam to this CSV file.")] = None,
    unit: Annotated[Literal["codes", "degrees"], typer.Option(help="Of that file.")] = "codes",
    plot: Annotated[Path | None, typer.Option(help="Draw the pattern: .png, .svg or .pdf.")] = None,
    as_json: AsJson = False,
) -> None:
    """Design a beam from logged sweeps, offline. Headers and label columns are optional.

    Example: bscontrol design --beams beams.csv --rssi rssi.csv --bits 6 --noise-dbm -90
    """
    for target in filter(None, (out, plot)):
        if target.exists() and any(log.exists() and log.samefile(target) for log in (beams, rssi)):
            raise ValueError(f"{target} is one of the logs; write to another file")
    try:
        log = read_log(beams, rssi, encoding)
    except FileError as error:
        hint = ", or name the code page with --encoding" * str(error).endswith(UNKNOWN_ENCODING)
        raise ValueError(f"{error}{hint}") from None

    (probes, elements), users = log.phases_deg.shape, len(log.users)
    print_note(f"read {elements} elements, {probes} beams, {users} user{'s' * (users != 1)}")

    # These load Numba, which --help and the refusal of a file need not wait for.
    from bscontrol.offline import requests
    from bscontrol.offline.sweep_request import Setup, design_request

    with one_line_errors():
        request, notes = design_request(
            log, Setup(bits, noise_dbm, floor_dbm, spacing, rows, method)
        )
    for note in notes:
        print_note(note)

    result = requests.design(request)
    if out:
        out.write_bytes(beam_csv(result.beam, degrees=unit == "degrees"))
    if plot:
        plot_pattern(request.array, result, plot)
    if as_json:
        print_json(result)
    else:
        print_design(result)
