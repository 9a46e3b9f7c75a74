"""The options of the commands that call a running service."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from bscontrol.cli.output import one_line_errors
from bscontrol.client import DEFAULT_URL, Cell, Client
from bscontrol.models import RoundRecord

__all__ = ["DEFAULT_URL", "CaFile", "CellName", "Token", "Url", "connect", "fetch_round"]

_PANEL = "Service"

Url = Annotated[
    str,
    typer.Option("--url", envvar="BSCONTROL_URL", help="Its address.", rich_help_panel=_PANEL),
]
Token = Annotated[
    str | None,
    typer.Option(
        "--token", envvar="BSCONTROL_TOKEN", help="Its bearer token.", rich_help_panel=_PANEL
    ),
]
CaFile = Annotated[
    Path | None,
    typer.Option(
        "--ca-file",
        envvar="BSCONTROL_CA_FILE",
        help="A certificate to trust for https.",
        rich_help_panel=_PANEL,
    ),
]
CellName = Annotated[
    str | None,
    typer.Option("--cell", help="Which cell, if it has several.", rich_help_panel=_PANEL),
]


@contextmanager
def connect(url: str, token: str | None, ca_file: Path | None) -> Iterator[Client]:
    """A client. A request that is invalid inside the block becomes an error of one line."""
    with Client(url, token=token, verify=ca_file or True) as client, one_line_errors():
        yield client


def fetch_round(cell: Cell, round_id: int | None) -> RoundRecord:
    """That round, or the latest."""
    if round_id is None:
        latest = cell.rounds(limit=1).rounds
        if not latest:
            raise ValueError(f"the cell {cell.name!r} has no rounds yet; run `bscontrol train`")
        round_id = latest[0].id
    return cell.round(round_id)
