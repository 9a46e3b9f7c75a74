"""The command line: the only place that picks concrete drivers."""

import io
import os
import sys
from importlib import import_module

import typer

from bscontrol.cli.output import printable
from hw_drivers.driver import DriverError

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


def build_app(names: tuple[str, ...] = COMMANDS) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def bscontrol() -> None:
        """Train one multicast beam for a group of users on a millimetre-wave phased array."""

    for name in names:
        command = getattr(import_module(f"{__name__}.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    # The matrices are small, so BLAS threads only take cores from the other cells.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows has no σ, as in the help
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing only the command that was asked for spares a client the load of Numba.
    asked = tuple(name for name in sys.argv[1:2] if name in COMMANDS)
    try:
        build_app(asked or COMMANDS)(prog_name="bscontrol")
    except (ValueError, OSError, DriverError) as error:
        sys.exit(f"error: {printable(str(error))}")
