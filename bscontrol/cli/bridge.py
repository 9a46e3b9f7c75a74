"""`bscontrol bridge`: offer a board over ZeroMQ."""

import asyncio
import logging
import signal
import sys
import tomllib
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from pydantic import BaseModel, ValidationError

from bscontrol.cli.loop import run
from bscontrol.validation import describe_faults
from hw_drivers.boards.adapter import Adapter, AdapterDriver
from hw_drivers.bridge.curve import CurveSettings
from hw_drivers.bridge.server import Bridge
from hw_drivers.bridge.settings import DEFAULT_COMMAND, DEFAULT_FEED, BridgeSettings
from hw_drivers.bridge.wired import WiredDriver
from hw_drivers.files.toml import anchor_paths, merged, read_toml
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from hw_drivers.wiring import Wiring

ModelT = TypeVar("ModelT", bound=BaseModel)
Table = dict[str, Any]

_BUILT_IN = {"adar1000": "hw_drivers.boards.adar1000:Adar1000"}
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_WAKE_S = 0.25  # on Windows, Ctrl-C does not wake a loop that is waiting


def _flag(panel: str, text: str, *names: str, default: str | bool = False) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=default)


def _sim(field: str, *names: str) -> Any:
    info = SimSettings.model_fields[field]
    default = str(info.default) if info.default else False
    return _flag("Simulator", info.description or "", *names, default=default)


_link, _wire, _read = partial(_flag, "Link"), partial(_flag, "Wiring"), partial(_flag, "Receivers")


def bridge(
    board: Annotated[str, typer.Argument(help="sim, adar1000, or your adapter as module:Class.")],
    config: Annotated[
        Path | None, typer.Option(help="A TOML file of these settings. Flags override it.")
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option("--option", "-o", help="NAME=VALUE, for the adapter or the simulator."),
    ] = None,
    command: Annotated[str | None, _link("Where commands arrive.", default=DEFAULT_COMMAND)] = None,
    feed: Annotated[str | None, _link("The controller's feed.", default=DEFAULT_FEED)] = None,
    feed_socket: Annotated[str | None, _link("push or pub.", default="push")] = None,
    key: Annotated[Path | None, _link("Use CURVE, with this .key_secret file.")] = None,
    peer: Annotated[Path | None, _link("The controller's .key file.")] = None,
    allow: Annotated[list[Path] | None, _link("A further .key file or folder to admit.")] = None,
    allow_plain: Annotated[
        bool | None, _link("Bind beyond loopback without CURVE.", "--allow-plain")
    ] = None,
    order: Annotated[
        str | None, _wire("The channel of each element, such as 3,4,1,2; or reversed.")
    ] = None,
    phase_sign: Annotated[int | None, _wire("-1 if the beam points at the mirror angle.")] = None,
    offsets_deg: Annotated[str | None, _wire("The phase that each element adds: 0,12,…")] = None,
    settle_ms: Annotated[float | None, _wire("Wait this long before a probe is measured.")] = None,
    meter: Annotated[
        list[str] | None, _read("USER=ENDPOINT of a GNU Radio PUB sink that streams dBm.")
    ] = None,
    on_air: Annotated[str | None, _read("Publish here which beam is on air.")] = None,
    dwell_ms: Annotated[float | None, _read("Then hold it this long.", default="10")] = None,
    elements: Annotated[int | None, _sim("elements")] = None,
    bits: Annotated[int | None, _sim("bits")] = None,
    spacing: Annotated[float | None, _sim("spacing")] = None,
    rows: Annotated[int | None, _sim("rows")] = None,
    max_beams: Annotated[int | None, _sim("max_beams")] = None,
    beam_ms: Annotated[float | None, _sim("beam_ms")] = None,
    bandwidth_mhz: Annotated[float | None, _sim("bandwidth_mhz")] = None,
    carrier_ghz: Annotated[float | None, _sim("carrier_ghz")] = None,
    users: Annotated[str | None, _flag("Simulator", "A count, or names: a,b", default="3")] = None,
    snr_db: Annotated[float | None, _sim("snr_db", "--snr-db", "--snr")] = None,
    seed: Annotated[int | None, _sim("seed")] = None,
    rays: Annotated[Path | None, _sim("rays")] = None,
    ray_units: Annotated[str | None, _sim("ray_units")] = None,
    transmitter: Annotated[str | None, _sim("transmitter")] = None,
    channels: Annotated[Path | None, _sim("channels")] = None,
    broadside_deg: Annotated[
        float | None, _sim("broadside_deg", "--broadside-deg", "--broadside")
    ] = None,
    snapshot: Annotated[int | None, _sim("snapshot")] = None,
    snapshot_ms: Annotated[float | None, _sim("snapshot_ms")] = None,
    noise_dbm: Annotated[float | None, _sim("noise_dbm")] = None,
    step_db: Annotated[float | None, _sim("step_db")] = None,
    floor_dbm: Annotated[float | None, _sim("floor_dbm")] = None,
    loss: Annotated[float | None, _sim("loss")] = None,
    iq: Annotated[bool | None, _sim("iq", "--iq")] = None,
    samples: Annotated[int | None, _sim("samples")] = None,
    noise_free: Annotated[bool | None, _sim("noise_free", "--noise-free")] = None,
    irregular: Annotated[bool | None, _sim("irregular", "--irregular")] = None,
    offsets: Annotated[Path | None, _sim("offsets")] = None,
    offsets_unit: Annotated[str | None, _sim("offsets_unit")] = None,
) -> None:
    """Offer a board to the controller over ZeroMQ."""
    flags = {name: value for name, value in locals().items() if value is not None}
    if order:
        flags["order"] = order if order == "reversed" else order.split(",")
    if ray_units:
        flags["ray_units"] = ray_units.split(",")
    if offsets_deg:
        flags["offsets_deg"] = offsets_deg.split(",")
    if users:
        flags["users"] = int(users) if users.isdecimal() else users.strip(",").split(",")
    if meter:
        flags["meters"] = [{"user": user, "endpoint": at} for user, at in map(_assignment, meter)]
    flags["wiring"], flags["curve"] = _fields_of(Wiring, flags), _fields_of(CurveSettings, flags)
    if not flags["curve"]:
        del flags["curve"]

    written, folder = (read_toml(config), config.parent) if config else ({}, Path())
    link = _fields_of(BridgeSettings, written)
    settings = _validated(BridgeSettings, link, _fields_of(BridgeSettings, flags), folder)

    # Whatever is not about the link or the wired is for the board itself.
    own = {name: value for name, value in written.items() if name not in link}
    if isinstance(own.get("options"), dict):
        own |= own.pop("options")
    own_flags = _fields_of(SimSettings, flags)
    own_flags |= {name: _typed(value) for name, value in map(_assignment, option or [])}
    logging.basicConfig(format="%(asctime)s %(message)s")
    if board == "sim":
        wired = WiredDriver(SimDriver(_validated(SimSettings, own, own_flags, folder)), settings)
    else:
        wired = _wired_adapter(board, own | own_flags, settings)
    run(_serve(board, wired, settings))


def _wired_adapter(board: str, options: Table, settings: BridgeSettings) -> WiredDriver:
    kind = _import_adapter(board)
    driver = AdapterDriver(partial(kind, **options), board)
    measures = hasattr(kind, "measure")
    if not (measures or settings.meters or settings.on_air):
        logging.warning("no receiver will learn of a sweep: see --meter and --on-air")
    return WiredDriver(driver, settings, [driver] if measures else [])


async def _serve(name: str, wired: WiredDriver, settings: BridgeSettings) -> None:
    loop, task = asyncio.get_running_loop(), asyncio.current_task()
    assert task
    for number in _STOP_SIGNALS:  # not add_signal_handler, which Windows lacks
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(task.cancel))
    try:
        async with Bridge(wired, settings) as served:
            board = served.board
            if board is None:
                raise ValueError(served.reason)
            on_air = f" on_air={wired.on_air_address}" if wired.on_air_address else ""
            print(
                f"ready: {name}, {board.elements} elements of {board.bits} bits, "
                f"command={served.command.address} feed={served.feed.address}{on_air}",
                flush=True,
            )
            while True:  # noqa: ASYNC110
                await asyncio.sleep(_WAKE_S)
    except asyncio.CancelledError:
        pass
    finally:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)


def _import_adapter(board: str) -> Callable[..., Adapter]:
    module, _, name = _BUILT_IN.get(board, board).rpartition(":")
    if not (module and name):
        raise ValueError(f"unknown board {board!r}: give sim, adar1000 or module:Class")
    sys.path.insert(0, str(Path.cwd()))
    try:
        kind: Callable[..., Adapter] = getattr(import_module(module.removesuffix(".py")), name)
    except Exception as error:
        raise ValueError(f"cannot load {board}: {type(error).__name__}: {error}") from None
    return kind


def _fields_of(model: type[BaseModel], table: Table) -> Table:
    return {name: table[name] for name in model.model_fields if name in table}


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise ValueError(f"write NAME=VALUE, not {text!r}")
    return name, value


def _typed(value: str) -> object:
    """A number, truth value or list as TOML writes them. Anything else is text."""
    try:
        return tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return value


def _validated(model: type[ModelT], written: Table, flags: Table, folder: Path) -> ModelT:
    try:
        settings = model.model_validate(merged(written, flags))
    except ValidationError as error:
        raise ValueError(describe_faults(error.errors(), "setting")) from None
    anchor_paths(settings, folder, flags)
    return settings
