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

from bscontrol.models import Beam, Design, RoundUser
from bscontrol.validation import describe_faults

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]

Value = str | int | float | None


def printable(text: str) -> str:
    """The text with control characters, and any that the terminal lacks, spelled as in \\x1b."""
    visible = "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
    encoding = sys.stdout.encoding or "utf-8"
    return visible.encode(encoding, "backslashreplace").decode(encoding)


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
    print_table(
        ("User", "Status", "Angle deg", "Elev. deg", "Path dB", "Predicted dB", "Measured dB"),
        (
            (
                user.id,
                "limiting" if user.id == limiting else user.status,
                user.angle_deg,
                user.elevation_deg,
                user.path_snr_db,
                user.predicted_snr_db,
                user.measured_snr_db,
            )
            for user in users
        ),
    )
    for user in users:
        if user.reason:
            print_line(f"{user.id} is left out: {user.reason}")


def print_beam(beam: Beam, min_snr_db: float | None, bound_snr_db: float | None) -> None:
    if min_snr_db is not None:
        bound = "" if bound_snr_db is None else f" (bound {bound_snr_db:.1f} dB)"
        print_line(f"Minimum SNR: {min_snr_db:.1f} dB{bound}")
    print_line(f"Codes ({beam.bits} bits): {' '.join(map(str, beam.codes))}")


def print_design(design: Design) -> None:
    print_users(design.users, design.limiting_user)
    print_line()
    print_line(f"Method: {design.method}")
    print_beam(design.beam, design.min_snr_db, design.bound_snr_db)


def _cell(value: Value) -> Text:
    if isinstance(value, float):
        return Text(f"{value:z.1f}")
    return Text("-" if value is None else printable(str(value)))
