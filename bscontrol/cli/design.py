"""`bscontrol design`: a beam from logged sweeps, with no service and no hardware."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from bscontrol.cli.output import (
    AsJson,
    doubts,
    one_line_errors,
    print_design,
    print_json,
    print_note,
)
from bscontrol.lab.pattern import plot_pattern
from bscontrol.models import DesignRequest, Method
from bscontrol.offline.sweep_export import beam_csv
from bscontrol.offline.sweep_log import BeamUnit, Layout, RssiUnit, read_log
from hw_drivers.files.arrays import split_name
from hw_drivers.files.text import UNKNOWN_ENCODING, FileError
from hw_drivers.files.units import spacing_notes
from hw_drivers.limits import MAX_BITS, MAX_DBM, MAX_GROUP_USERS, MIN_DBM

_layout = partial(typer.Option, rich_help_panel="Where the files leave a doubt")


def design(
    beams: Annotated[
        list[Path],
        typer.Option(
            help="Element phases per beam: text, .xlsx, .npy, .npz or .mat, or FILE:name."
        ),
    ],
    rssi: Annotated[
        list[Path],
        typer.Option(help="What users heard of each beam. Repeat it per user, or per --beams."),
    ],
    bits: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_BITS, help="Of the phase shifters. Default: from the phases."),
    ] = None,
    noise_dbm: Annotated[
        float | None,
        typer.Option(min=MIN_DBM, max=MAX_DBM, help="Default: estimated from the readings."),
    ] = None,
    missing_dbm: Annotated[
        float | None, typer.Option(help="This value, or less, marks a missing reading.")
    ] = None,
    sensitivity_dbm: Annotated[
        float | None,
        typer.Option(
            min=MIN_DBM,
            max=MAX_DBM,
            help="A reading at or below this is an upper limit, like the API's floor_dbm.",
        ),
    ] = None,
    floor_dbm: Annotated[
        float | None,
        typer.Option(help="The same as --missing-dbm, and unlike the API's floor_dbm."),
    ] = None,
    spacing: Annotated[float, typer.Option(help="Between elements, in wavelengths.")] = 0.5,
    rows: Annotated[int, typer.Option(help="More than 1: a planar array, row by row.")] = 1,
    method: Annotated[Method, typer.Option(help="How to estimate and design.")] = "auto",
    target_snr_db: Annotated[
        float | None,
        typer.Option(help="Also split the users into the fewest slots that reach this."),
    ] = None,
    max_slots: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_GROUP_USERS, help="Serve the most users in so many slots."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="Write the beam to this CSV file, and slots' to NAME-slot1.csv, ..."),
    ] = None,
    unit: Annotated[Literal["codes", "degrees"], typer.Option(help="Of that file.")] = "codes",
    plot: Annotated[Path | None, typer.Option(help="Draw the pattern: .png, .svg or .pdf.")] = None,
    as_json: AsJson = False,
    beam_unit: Annotated[BeamUnit | None, _layout(case_sensitive=False, help="Of --beams.")] = None,
    beams_in: Annotated[
        Literal["rows", "columns"] | None, _layout(help="Which of them are the beams of --beams.")
    ] = None,
    rssi_unit: Annotated[RssiUnit | None, _layout(case_sensitive=False, help="Of --rssi.")] = None,
    beam_column: Annotated[str | None, _layout(help="Its heading, or its number from 1.")] = None,
    rssi_column: Annotated[
        list[str] | None, _layout(help="Likewise. Repeat it if each user has a column.")
    ] = None,
    user_column: Annotated[str | None, _layout(help="Likewise.")] = None,
    first_beam: Annotated[
        int | None, _layout(min=0, help="The number that the readings give the first beam.")
    ] = None,
    where: Annotated[
        list[str] | None, _layout(help="Read only the rows with COLUMN=VALUE. May be repeated.")
    ] = None,
    pick: Annotated[
        list[str] | None,
        _layout(help="Read only rows such as 3,10-20; door=1-50 averages them as one user."),
    ] = None,
    encoding: Annotated[
        str | None, _layout(help="The files' code page, such as cp1251 or gbk.")
    ] = None,
) -> None:
    """Design a beam from logged sweeps, offline. Headers and label columns are optional.

    Example: bscontrol design --beams beams.csv --rssi rssi.csv --bits 6 --noise-dbm -90
    """
    logs = [split_name(source)[0] for source in (*beams, *rssi)]
    _spare(logs, filter(None, (out, plot)))
    if max_slots is not None and target_snr_db is None:
        raise ValueError("--max-slots needs --target-snr-db")
    if floor_dbm is not None:
        if missing_dbm is not None:
            raise ValueError("--floor-dbm is another name for --missing-dbm; give only one")
        missing_dbm = floor_dbm
        print_note("--floor-dbm marks missing readings; for upper limits, use --sensitivity-dbm")
    layout = Layout(
        encoding=encoding,
        beam_unit=beam_unit,
        bits=bits,
        beams_in=beams_in,
        rssi_unit=rssi_unit,
        beam_column=beam_column,
        rssi_columns=tuple(rssi_column or ()),
        user_column=user_column,
        first_beam=first_beam,
        where=tuple(where or ()),
        pick=tuple(pick or ()),
    )
    try:
        log = read_log(beams, rssi, layout)
    except FileError as error:
        hint = ", or name the code page with --encoding" * str(error).endswith(UNKNOWN_ENCODING)
        raise ValueError(f"{error}{hint}") from None

    (probes, elements), users = log.phases_deg.shape, len(set(log.users))
    print_note(f"read {elements} elements, {probes} beams, {users} user{'s' * (users != 1)}")

    # These load Numba, which --help and the refusal of a file need not wait for.
    from bscontrol.offline import requests
    from bscontrol.offline.sweep_request import Setup, design_request

    for note in (*log.notes, *spacing_notes(spacing)):
        print_note(note)
    setup = Setup(bits, noise_dbm, missing_dbm, spacing, rows, method, sensitivity_dbm)
    with one_line_errors():
        request, notes = design_request(log, setup)
        goal = {"target_snr_db": target_snr_db, "max_slots": max_slots}
        request = DesignRequest.model_validate(dict(request) | goal)
    for note in notes:
        print_note(note)

    result = requests.design(request)
    if out:
        files = {out: result.beam} | {
            out.with_stem(f"{out.stem}-slot{number}"): slot.beam
            for number, slot in enumerate(result.slots or (), 1)
        }
        _spare(logs, files)
        for path, beam in files.items():
            path.write_bytes(beam_csv(beam, degrees=unit == "degrees"))
    if plot:
        plot_pattern(request.array, result, plot)
    if as_json:
        print_json(result)
        for doubt in doubts(result.users):
            print_note(doubt)
    else:
        print_design(result)


def _spare(logs: list[Path], targets: Iterable[Path]) -> None:
    for target in targets:
        if target.exists() and any(log.exists() and log.samefile(target) for log in logs):
            raise ValueError(f"{target} is one of the logs; write to another file")
