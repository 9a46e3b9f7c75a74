"""`bscontrol bench start`: the first beam on a new machine."""

from pathlib import Path
from typing import Annotated

import typer

from bscontrol.cli.output import AsJson, print_note
from bscontrol.cli.report import DEFAULT_OUT, Out, Report, progress
from bscontrol.lab.speed.start import TARGET, Start, measure


def start(
    beside: Annotated[
        Path | None, typer.Option(help="A checkout of another version, to time as well.")
    ] = None,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
) -> None:
    """Time the first beam of a service that has compiled nothing yet, and of its next start."""
    report = Report(out, as_json)
    checkouts = ({"Beside it": beside} if beside else {}) | {"This version": None}
    starts: list[Start] = []
    with progress("Starting", len(checkouts)) as tick:
        for version, checkout in checkouts.items():
            starts.insert(0, measure(version, checkout))
            tick()
    report.records("start", starts)
    seconds = [(each.first_beam_s, each.ready_s, each.first_beam_again_s) for each in starts]
    rows = [
        [each.version, *(f"{value:.1f}" for value in values)]
        for each, values in zip(starts, seconds, strict=True)
    ]
    if beside:
        rows.append(["Ratio", *(f"{own / other:.2f}" for own, other in zip(*seconds, strict=True))])
    report.table(
        "start",
        "Seconds from starting the service",
        ("", "First beam", "All compiled", "First beam at the next start"),
        rows,
    )
    if beside:
        print_note(f"Beside the first release, the first beam's target is a ratio of {TARGET:g}.")
    report.finish()
