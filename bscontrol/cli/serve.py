"""`bscontrol serve`."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from bscontrol.api.server import run_service
from bscontrol.cli.loop import run
from bscontrol.config import SimCell, ZmqCell, load
from bscontrol.control.site import CellSpec, open_site
from bscontrol.logs import service_log
from bscontrol.store.database import Retention
from hw_drivers.bridge.driver import ZmqDriver
from hw_drivers.files.units import spacing_notes
from hw_drivers.sim.driver import SimDriver

log = logging.getLogger(__name__)


def serve(
    config: Annotated[
        Path | None,
        typer.Option(envvar="BSCONTROL_CONFIG", help="A TOML file. Default: one simulated cell."),
    ] = None,
    host: Annotated[
        str | None, typer.Option(help="The address to listen on.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[int | None, typer.Option(help="0: any free one.", show_default="8000")] = None,
    data_dir: Annotated[
        Path | None,
        typer.Option(
            help="Where groups, beams and rounds are kept.", show_default="bscontrol-data"
        ),
    ] = None,
    tls_cert: Annotated[Path | None, typer.Option(help="A PEM certificate, for HTTPS.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    allow_unauthenticated: Annotated[
        bool, typer.Option("--allow-unauthenticated", help="Listen beyond loopback with no token.")
    ] = False,
) -> None:
    """Run the service, with its console at / and its API reference at /docs.

    Flags override BSCONTROL_* variables, which override the file. Tokens come from BSCONTROL_TOKEN
    and BSCONTROL_READ_TOKEN.
    """
    flags: dict[str, object] = {
        "host": host,
        "port": port,
        "data_dir": data_dir,
        "tls_cert": tls_cert,
        "tls_key": tls_key,
        "allow_unauthenticated": allow_unauthenticated or None,
    }
    settings = load(config, flags)
    _allow_many_files()
    specs = {name: cell_spec(cell) for name, cell in settings.cells.items()}
    retention = Retention(settings.keep_rounds, settings.keep_megabytes)
    with service_log(settings.log_level, settings.log_format):
        for name, cell in settings.cells.items():
            for note in spacing_notes(cell.spacing):
                log.warning(note, extra={"cell": name})
        run(run_service(settings, open_site(specs, settings.data_dir, retention)))
    os._exit(0)  # all is closed, and Python would wait for a design that is still running


def cell_spec(cell: SimCell | ZmqCell) -> CellSpec:
    driver = SimDriver(cell) if isinstance(cell, SimCell) else ZmqDriver(cell)
    return CellSpec(cell.driver, driver, cell)


def _allow_many_files() -> None:
    """A ZeroMQ cell takes over a dozen descriptors, and the usual soft limit is 1,024."""
    with suppress(ImportError, ValueError, OSError):
        import resource  # here, so that `--help` works on Windows

        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
