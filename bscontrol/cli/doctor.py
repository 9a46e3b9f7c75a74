"""`bscontrol doctor`: what is wrong with a board and its feed, and how to mend it."""

import asyncio
import logging
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from bscontrol.cli.calibrate import REFERENCE, parse_reference
from bscontrol.cli.output import AsJson, one_line_errors, print_json, print_line
from bscontrol.cli.remote import (
    DEFAULT_URL,
    CaFile,
    CellName,
    Token,
    Url,
    connect,
    wait_for_kernels,
)
from bscontrol.models import Diagnosis, DiagnosisRequest, Reference

_LINK_WAIT_S = 3.0

_direct = partial(typer.Option, rich_help_panel="A board that no service is using")


def doctor(
    user: Annotated[
        str | None,
        typer.Option(
            metavar=REFERENCE,
            help="A still user in clear sight, well off broadside. Adds the check of direction.",
        ),
    ] = None,
    as_json: AsJson = False,
    config: Annotated[Path | None, _direct(help="The service's TOML file; see --cell.")] = None,
    command: Annotated[str | None, _direct(help="The board's command socket.")] = None,
    feed: Annotated[str | None, _direct(help="Where its reports arrive.")] = None,
    noise_dbm: Annotated[float | None, _direct(help="The receivers' noise floor.")] = None,
    url: Url = DEFAULT_URL,
    cell: CellName = None,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """Check the link, the reports and the wiring. Exits with 1 on a fault, or on grave doubt.

    It asks a running service, unless --config, --command or --feed names a board.

    Example: bscontrol doctor --user ue-1@25
    """
    reference = None if user is None else parse_reference(user)
    if config or command or feed:
        flags = {"command": command, "feed": feed, "noise_dbm": noise_dbm}
        given: dict[str, object] = {
            name: value for name, value in flags.items() if value is not None
        }
        diagnosis = asyncio.run(_examine_board(config, cell, given, reference))
    elif noise_dbm is not None:
        raise ValueError("--noise-dbm needs --config, --command or --feed; a service has its own")
    else:
        with connect(url, token, ca_file) as client:
            wait_for_kernels(client)
            diagnosis = client.cell(cell).diagnose(reference)
    (print_json if as_json else _print_diagnosis)(diagnosis)
    raise typer.Exit(0 if diagnosis.ok else 1)


async def _examine_board(
    config: Path | None, name: str | None, given: dict[str, object], reference: Reference | None
) -> Diagnosis:
    """Through a cell of its own, which keeps nothing."""
    # These load Numba, which asking a service does not need.
    from bscontrol.cli.serve import cell_spec
    from bscontrol.config import ZmqCell, load
    from bscontrol.control.site import open_site

    if config is None:
        name = name or "default"
        with one_line_errors():
            spec = cell_spec(ZmqCell.model_validate(given))
    else:
        cells = load(config).cells
        if name is None and len(cells) == 1:
            (name,) = cells
        if name not in cells:
            raise ValueError(f"choose a cell with --cell: {', '.join(cells)}")
        spec = cell_spec(load(config, {"cells": {name: given}}).cells[name])

    logging.getLogger("bscontrol").addHandler(logging.NullHandler())  # the findings say it all
    with TemporaryDirectory() as folder:
        async with open_site({name: spec}, Path(folder)) as site:
            cell, loop = site.cells[name], asyncio.get_running_loop()
            deadline = loop.time() + _LINK_WAIT_S
            await site.context.kernels.wait()  # all, since an exit in mid-compilation can crash
            while not cell.radio.link.up and loop.time() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            return await cell.diagnose(DiagnosisRequest(user=reference))


def _print_diagnosis(diagnosis: Diagnosis) -> None:
    for finding in diagnosis.findings:
        status = finding.status.upper() if finding.status == "problem" else finding.status
        print_line(f"{status:8} {finding.check:10} {finding.detail}")
        if finding.remedy:
            print_line(f"{'':19} Remedy: {finding.remedy}")
    problems = sum(finding.status == "problem" for finding in diagnosis.findings)
    verdict = f"{problems or 'No'} problem{'s' * (problems != 1)} found"
    if diagnosis.skipped:
        verdict += f"{';' if problems else ', but'} not checked: {', '.join(diagnosis.skipped)}"
    if not problems and not diagnosis.ok:
        verdict += ". Nothing shows that this board works"
    print_line()
    print_line(f"{verdict}.")
