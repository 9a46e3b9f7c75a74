"""The service's settings. Flags override BSCONTROL_* variables, which override the file."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, EnvSettingsSource

from bscontrol.control.settings import CellSettings
from bscontrol.validation import describe_faults
from hw_drivers.bridge.endpoints import is_loopback
from hw_drivers.bridge.settings import ZmqSettings
from hw_drivers.files.toml import anchor_paths, merged, read_toml
from hw_drivers.sim.settings import SimSettings

MAX_CELLS = 1024


class SimCell(CellSettings, SimSettings):
    driver: Literal["sim"] = "sim"


class ZmqCell(CellSettings, ZmqSettings):
    driver: Literal["zmq"] = "zmq"


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _naming_its_driver(cell: object) -> object:
    if not isinstance(cell, dict):
        return cell
    if _lower(cell.get("driver")) not in ("sim", "zmq"):
        raise ValueError('set driver = "sim" or driver = "zmq"')
    return {**cell, "driver": _lower(cell["driver"])}


def _fits_a_header(token: SecretStr) -> SecretStr:
    text = token.get_secret_value()
    if not (text and text.isascii() and text.isprintable()) or " " in text:
        raise ValueError("a token is printable ASCII, with no spaces")
    return token


CellName = Annotated[str, Field(pattern=r"^\w[\w.-]{0,63}$")]
AnyCell = Annotated[
    SimCell | ZmqCell, Field(discriminator="driver"), BeforeValidator(_naming_its_driver)
]
Token = Annotated[SecretStr, AfterValidator(_fits_a_header)]


class Settings(BaseSettings):
    host: str = Field("127.0.0.1", min_length=1, description="The address to listen on.")
    port: int = Field(8000, ge=0, le=65535, description="0: any free one, which the log names.")
    data_dir: Path = Field(Path("bscontrol-data"), description="Where the SQLite file lives.")
    token: Token | None = Field(None, description="The bearer token that allows everything.")
    read_token: Token | None = Field(None, description="A bearer token that allows only GET.")
    allow_unauthenticated: bool = Field(False, description="Listen beyond loopback with no token.")
    allowed_hosts: list[str] = Field([], description="Host names to answer to, beside loopback.")
    tls_cert: Path | None = Field(None, description="A PEM certificate chain, for HTTPS.")
    tls_key: Path | None = Field(None, description="Its private key, if in a file of its own.")
    keep_rounds: int = Field(1000, ge=1, le=10**9, description="Rounds recorded for each cell.")
    keep_megabytes: int = Field(256, ge=1, le=10**7, description="The most that they may take.")
    log_level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(_lower)] = (
        Field("info", description="At info, every round is a line.")
    )
    log_format: Annotated[Literal["auto", "json", "text"], BeforeValidator(_lower)] = Field(
        "auto", description="auto: text on a terminal, and JSON elsewhere."
    )
    cells: dict[CellName, AnyCell] = Field(min_length=1, max_length=MAX_CELLS)

    @classmethod
    def settings_customise_sources(cls, settings_cls: Any, init_settings: Any, **_: Any) -> Any:  # type: ignore[override]
        return (init_settings,)  # `load` merges the sources, and knows which gave each path

    @model_validator(mode="after")
    def _safe(self) -> Self:
        if self.read_token and (not self.token or self.token == self.read_token):
            raise ValueError("read_token needs a different token for changes; set BSCONTROL_TOKEN")
        if not (self.token or self.allow_unauthenticated or is_loopback(self.host)):
            raise ValueError(
                f"on {self.host} anyone in reach could retune the array; set a bearer token in "
                "BSCONTROL_TOKEN, or pass --allow-unauthenticated"
            )
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        return self


def load(path: Path | None, flags: dict[str, object] | None = None) -> Settings:
    """A flag that is None was not given."""
    written = {} if path is None else read_toml(path)
    variables = EnvSettingsSource(
        Settings, env_prefix="BSCONTROL_", env_nested_delimiter="__", env_ignore_empty=True
    )()
    if "://" in str(variables.get("port")):  # Kubernetes' address of a Service named bscontrol
        del variables["port"]
    given = {name: value for name, value in (flags or {}).items() if value is not None}
    overrides = merged(variables, given)
    base = {"cells": {"default": {"driver": "sim"}}} | written
    try:
        settings = Settings(**merged(base, overrides))
    except ValidationError as error:
        faults = [{**fault, "loc": _as_written(fault["loc"])} for fault in error.errors()]
        raise ValueError(f"{path or 'settings'}: {describe_faults(faults, 'key')}") from None
    if path is not None:
        anchor_paths(settings, path.parent, overrides)
    return settings


def _as_written(place: tuple[int | str, ...]) -> tuple[int | str, ...]:
    """Pydantic puts the driver's name between a cell and its key."""
    return place[:2] + place[3:] if place[:1] == ("cells",) else place
