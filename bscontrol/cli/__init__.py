"""The command line: the only place that picks concrete drivers.

This module imports little, so that `main` is in charge of Ctrl-C from the first moment.
"""

import io
import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING

from bscontrol.cli.ctrl_c import CtrlC

if TYPE_CHECKING:
    import typer

# Each is a function or a Typer of that name, in the module of that name.
COMMANDS = (
    "serve",
    "train",
    "status",
    "calibrate",
    "doctor",
    "bridge",
    "keys",
    "design",
    "export",
    "replay",
    "evaluate",
    "bench",
)


def build_app(names: tuple[str, ...] = COMMANDS) -> "typer.Typer":
    from importlib import metadata

    import typer

    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    def show_version(asked: bool) -> None:
        if asked:
            typer.echo(f"bscontrol {metadata.version('bscontrol')}")
            raise typer.Exit

    @app.callback()
    def bscontrol(
        version: bool = typer.Option(
            False, "--version", callback=show_version, help="Print the version, and exit."
        ),
    ) -> None:
        """Train one multicast beam for a group of users on a millimetre-wave phased array."""

    for name in names:
        command = getattr(import_module(f"{__name__}.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    ctrl_c = CtrlC()
    # The matrices are small, so BLAS threads only take cores from the other cells.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows has no σ, as in the help
        sys.stdout.reconfigure(errors="backslashreplace")

    from bscontrol.cli.output import print_note, printable
    from bscontrol.numerics.notices import on_first_compilation
    from hw_drivers.driver import DriverError

    # Importing only the command that was asked for spares a client the load of Numba.
    asked = tuple(name for name in sys.argv[1:2] if name in COMMANDS)

    def note_compilation() -> None:
        if os.isatty(2) and asked != ("serve",):  # whose log says so
            print_note("compiling kernels, which is needed once on each machine")

    try:
        app = build_app(() if sys.argv[1:] == ["--version"] else asked or COMMANDS)
        with ctrl_c.unwinding(), on_first_compilation(note_compilation):
            app(prog_name="bscontrol")
    except (ValueError, OSError, DriverError) as error:
        sys.exit(f"error: {printable(str(error))}")
