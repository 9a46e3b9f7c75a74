"""What the commands print. Text from users and boards is never taken as markup or control codes."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer
from pydantic import ValidationError
from pydantic_core import to_json
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from bscontrol.logs import without_controls
from bscontrol.models import Beam, Design, RoundUser
from bscontrol.validation import describe_faults

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]

Value = str | int | float | None


def printable(text: str) -> str:
    """The text with control characters, and any that the terminal lacks, spelled as in \\x1b."""
    encoding = sys.stdout.encoding or "utf-8"
    return without_controls(text).encode(encoding, "backslashreplace").decode(encoding)


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        raise ValueError(describe_faults(error.errors(), "field")) from None


def print_note(text: str) -> None:
    typer.echo(f"note: {printable(text)}", err=True)


def print_line(text: str = "") -> None:
    typer.echo(printable(text))


def print_json(document: object) -> None:
    """A model, or a list of them. ASCII only, so that any terminal or pipe carries it intact."""
    typer.echo(to_json(document, indent=2, ensure_ascii=True).decode())


def print_table(headers: Sequence[str], rows: Iterable[Sequence[Value]]) -> None:
    """Numbers are right-aligned, floats have one decimal, and a column of None is left out."""
    columns = [
        (header, values)
        for header, *values in zip(headers, *rows, strict=True)
        if any(value is not None for value in values)
    ]
    table = Table(
        *(
            Column(
                printable(header),
                justify="left" if str in map(type, values) else "right",
                overflow="fold",
            )
            for header, values in columns
        ),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
    )
    for row in zip(*(values for _, values in columns), strict=True):
        table.add_row(*map(_cell, row))
    console = Console()
    if not console.is_terminal:
        console.width = 1000  # a pipe has no edge to wrap at
    console.print(table)


def print_users(users: Sequence[RoundUser], limiting: str | None) -> None:
    """Those in doubt are named under the table, where the eye ends up."""
    print_table(
        (
            *("User", "Status", "Cost dB", "Angle deg", "Elev. deg"),
            *("Path dB", "Predicted dB", "Measured dB"),
        ),
        (
            (
                user.id,
                _status(user, limiting),
                user.cost_db,
                user.angle_deg,
                user.elevation_deg,
                user.path_snr_db,
                user.predicted_snr_db,
                user.measured_snr_db,
            )
            for user in users
        ),
    )
    costliest = max(users, key=lambda user: user.cost_db or 0, default=None)
    if costliest and costliest.cost_db:
        print_line()
        print_line(
            f"Costliest: {costliest.id}. Without it the others would gain "
            f"{costliest.cost_db:.1f} dB"
        )
    for user in users:
        if user.reason and user.status != "suspect":
            print_line(f"{user.id} is left out: {user.reason}")
    for doubt in doubts(users):
        typer.secho(printable(f"WARNING: {doubt}"), fg="yellow", bold=True)


def doubts(users: Sequence[RoundUser]) -> list[str]:
    """A line for each cause, with the users whose figures it puts in doubt."""
    doubted: dict[tuple[str, str], list[str]] = {}
    for user in users:
        if user.status == "suspect":
            doubted.setdefault(("suspect", user.reason or ""), []).append(user.id)
        elif user.warning:
            doubted.setdefault(("in doubt", user.warning), []).append(user.id)
    return [
        f"{', '.join(names)} {'is' if len(names) == 1 else 'are each'} {state}: {cause}"
        for (state, cause), names in doubted.items()
    ]


def _status(user: RoundUser, limiting: str | None) -> str:
    if user.status != "served":
        return user.status
    return "in doubt" if user.warning else "limiting" if user.id == limiting else "served"


def print_beam(beam: Beam, min_snr_db: float | None, bound_snr_db: float | None) -> None:
    if min_snr_db is not None:
        bound = "" if bound_snr_db is None else f" (bound {bound_snr_db:.1f} dB)"
        print_line(f"Minimum SNR: {min_snr_db:.1f} dB{bound}")
    if beam.slot is not None:
        print_line(f"The board's slot: {beam.slot}")
    if beam.codes:
        print_line(f"Codes ({beam.bits} bits): {' '.join(map(str, beam.codes))}")


def print_design(design: Design) -> None:
    print_users(design.users, design.limiting_user)
    print_line()
    print_line(f"Method: {design.method}")
    print_beam(design.beam, design.min_snr_db, design.bound_snr_db)
    for number, slot in enumerate(design.slots or (), 1):
        print_line()
        print_line(f"Slot {number} of {len(design.slots or ())}: {', '.join(slot.users)}")
        print_beam(slot.beam, slot.min_snr_db, None)
    if design.left_out:
        print_line()
    for user in design.left_out or ():
        print_line(f"{user.id} is in no slot: {user.reason}")


def _cell(value: Value) -> Text:
    if isinstance(value, float):
        return Text(f"{value:z.1f}")
    return Text("-" if value is None else printable(str(value)))
