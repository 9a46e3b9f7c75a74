"""`bscontrol train`: run one round on a running service."""

from typing import Annotated

import typer

from bscontrol.cli.output import AsJson, print_beam, print_json, print_line, print_users
from bscontrol.cli.remote import (
    DEFAULT_URL,
    CaFile,
    CellName,
    Token,
    Url,
    connect,
    wait_for_kernels,
)
from bscontrol.client import ServiceError
from bscontrol.models import Method, Round


def train(
    users: Annotated[
        list[str] | None, typer.Argument(help="Whom to serve. Default: everyone who reports.")
    ] = None,
    group: Annotated[str | None, typer.Option(help="Serve this group's users.")] = None,
    method: Annotated[
        Method | None, typer.Option(help="Default: the group's method, or auto.")
    ] = None,
    max_probes: Annotated[int | None, typer.Option(help="Sweep at most this many beams.")] = None,
    apply: Annotated[bool, typer.Option(help="Put the new beam on the array.")] = True,
    reuse: Annotated[
        bool, typer.Option("--reuse", help="Start from what the cell knows of these users.")
    ] = False,
    deadline_ms: Annotated[
        float | None, typer.Option(help="Serve the best beam known after this long.")
    ] = None,
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
    cell: CellName = None,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """Train a beam on a running service, and show each user's SNR.

    Example: bscontrol train ue-1 ue-2 --method subarray
    """
    show = print_json if as_json else _print_round
    with connect(url, token, ca_file) as client:
        wait_for_kernels(client)
        try:
            trained = client.cell(cell).train(
                users or None,
                group=group,
                method=method,
                max_probes=max_probes,
                apply=apply,
                reuse=reuse,
                deadline_ms=deadline_ms,
            )
        except ServiceError as error:
            if error.problem.round:
                show(error.problem.round)
            raise
    show(trained)


def _print_round(trained: Round) -> None:
    print_line(
        f"Round {trained.id} on {trained.cell}: {trained.status}, "
        f"{'applied' if trained.applied else 'not applied'}, "
        f"{trained.probes} probes in {trained.timing_ms.total:.1f} ms"
    )
    print_line()
    print_users(trained.users, trained.limiting_user)
    if trained.beam:
        print_line()
        tried = ", ".join(f"{each.method} {each.min_snr_db:.1f} dB" for each in trained.candidates)
        print_line(f"Method: {trained.chosen or trained.method} (candidates: {tried})")
        print_beam(trained.beam, trained.min_snr_db, trained.bound_snr_db)
