"""What `evaluate` and `bench` share: their options, a progress bar, and tables that are saved."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from bscontrol.cli.output import print_json, print_line, print_note, print_table, printable
from bscontrol.lab.extras import HOW_TO_INSTALL, installed
from hw_drivers.files.tables import escape

DataT = TypeVar("DataT")

DEFAULT_OUT = Path("results")

Out = Annotated[Path, typer.Option(file_okay=False, help="The folder for tables and plots.")]
Seed = Annotated[int, typer.Option(min=0, help="Fixes the random channels and noise.")]


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[], None]]:
    """A bar on standard error, if that is a terminal. Call what this yields after each step."""
    console = Console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(printable(description), total=total)
        yield lambda: bar.advance(task)


def refuse_options_before_subcommand(context: typer.Context) -> None:
    """A group's own options would be lost on its subcommand."""
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if source and source.name == "COMMANDLINE":
            raise ValueError(f"put options after {context.invoked_subcommand}, not before it")


class Report:
    """A command's results: printed as tables or as one JSON document, and saved in a folder."""

    def __init__(self, folder: Path, as_json: bool) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self._as_json = as_json
        self._records: dict[str, list[dict[str, Any]]] = {}

    def records(self, name: str, records: Sequence[Any]) -> None:
        """Save dataclasses of one type as NAME.csv, and keep them for the JSON."""
        rows = self._records[name] = [asdict(record) for record in records]
        with (self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(rows[0])
            writer.writerows(map(_csv_cell, row.values()) for row in rows)

    def table(
        self, name: str, title: str, headers: Sequence[str], rows: Sequence[Sequence[str]]
    ) -> None:
        """Print a table, and save it as NAME.md in the form that the docs use."""
        lines = [headers, ["---"] * len(headers), *rows]
        cells = ([printable(cell).strip().replace("|", r"\|") for cell in line] for line in lines)
        text = "".join(f"| {' | '.join(line)} |\n" for line in cells)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        if not self._as_json:
            print_line(title)
            print_table(headers, rows)
            print_line()

    def plot(self, name: str, draw: Callable[[DataT, Path], None], data: DataT) -> None:
        """Save a picture as NAME.png, or say what it needs."""
        if installed("matplotlib"):
            draw(data, self.folder / f"{name}.png")
        else:
            print_note(f"{name}.png needs Matplotlib: {HOW_TO_INSTALL}")

    def finish(self) -> None:
        if self._as_json:
            print_json(self._records)
        else:
            print_line(f"Saved in {self.folder}")


def _csv_cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, str) and not value[:1].isalnum():
        return escape(value)  # a spreadsheet might take it for a formula
    return value
