"""The options of the commands that call a running service."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from bscontrol.cli.output import one_line_errors, print_note
from bscontrol.client import DEFAULT_URL, Cell, Client, ServiceError
from bscontrol.models import RoundRecord
from bscontrol.numerics.notices import COMPILING, LONGEST_COMPILATION_S

__all__ = [
    "DEFAULT_URL",
    "CaFile",
    "CellName",
    "Token",
    "Url",
    "connect",
    "fetch_round",
    "wait_for_kernels",
]

_PANEL = "Service"
_POLL_S = 0.2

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


def wait_for_kernels(client: Client) -> None:
    """Before a call that needs them, since a compilation can outlast the client's timeout."""
    if not _is_compiling(client):
        return
    print_note("waiting for the service's kernels, which it compiles at a machine's first start")
    deadline = time.monotonic() + LONGEST_COMPILATION_S
    while _is_compiling(client):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{COMPILING} after {LONGEST_COMPILATION_S} s; see its log")
        time.sleep(_POLL_S)


def _is_compiling(client: Client) -> bool:
    try:
        client._readiness()
    except ServiceError as error:  # any other problem is for the call itself to meet
        return error.problem.detail.startswith(COMPILING)
    return False


def fetch_round(cell: Cell, round_id: int | None) -> RoundRecord:
    """That round, or the latest."""
    if round_id is None:
        latest = cell.rounds(limit=1).rounds
        if not latest:
            raise ValueError(f"the cell {cell.name!r} has no rounds yet; run `bscontrol train`")
        round_id = latest[0].id
    return cell.round(round_id)
