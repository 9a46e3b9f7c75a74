"""`bscontrol keys`: CURVE key pairs."""

from pathlib import Path
from typing import Annotated

import typer

from hw_drivers.bridge.curve import write_keys


def keys(
    names: Annotated[
        list[str] | None,
        typer.Argument(help="Whose keys to make.", show_default="controller board"),
    ] = None,
    folder: Annotated[Path, typer.Option("--dir", help="Where to write them.")] = Path("keys"),
) -> None:
    """Make CURVE key pairs, for the controller, a board or a reporter.

    Hand NAME.key to the other end. NAME.key_secret stays with its owner.
    """
    for name in names or ("controller", "board"):
        public, secret = write_keys(folder, name)
        typer.echo(f"{name}: share {public}, keep {secret}")
