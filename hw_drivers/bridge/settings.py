"""What can be said about either end of the protocol."""

from typing import ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from hw_drivers import limits
from hw_drivers.bridge.curve import CurveSettings, Keys
from hw_drivers.bridge.endpoints import Endpoint, EndpointText
from hw_drivers.fields import Name
from hw_drivers.wiring import Wiring

DEFAULT_COMMAND = "tcp://127.0.0.1:5555"
DEFAULT_FEED = "tcp://127.0.0.1:5556"

MeterFormat = Literal["stream", "tagged", "message"]


class MeterSettings(BaseModel):
    """A GNU Radio power meter that stands for one user."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    user: Name = Field(description="Whose receiver it is.")
    endpoint: EndpointText = Field(description="The flowgraph's ZeroMQ sink. We connect.")
    socket: Literal["sub", "pull"] = Field(
        "sub", description="`sub` for a PUB sink, `pull` for a PUSH sink."
    )
    format: MeterFormat = Field(
        "stream",
        description="`stream` for a sink of floats, `tagged` if it passes tags, "
        "`message` for a message sink.",
    )
    field: str | None = Field(None, description="Which of a message's numbers is the power.")
    unit: Literal["db", "linear"] = Field("db", description="`linear` if it takes no logarithm.")
    offset_db: float = Field(0.0, ge=-400, le=400, description="Added to turn its dB into dBm.")
    samples: int = Field(4, ge=1, le=10**6, description="The fewest values averaged for a beam.")
    timeout_ms: float = Field(
        500.0, gt=0, le=60_000, description="How long to wait for them before leaving it out."
    )

    @model_validator(mode="after")
    def _only_messages_have_fields(self) -> Self:
        if self.field is not None and self.format != "message":
            raise ValueError('field needs format = "message"')
        return self


class WiredSettings(BaseModel):
    """What lies around a board. Give it at one end, not both."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    wiring: Wiring = Field(Wiring(), description="Element order, phase sign, offsets, settling.")
    meters: list[MeterSettings] = Field(
        [], max_length=limits.MAX_GROUP_USERS, description="GNU Radio receivers, one per user."
    )
    on_air: EndpointText | None = Field(
        None, description="Bind a PUB socket here that tells reporters which beam is on air."
    )
    dwell_ms: float = Field(
        10.0, gt=0, le=10_000, description="How long a beam stays on air after that notice."
    )
    curve: CurveSettings | None = Field(None, description="Keys, to encrypt and admit with CURVE.")
    allow_plain: bool = Field(False, description="Let sockets bind beyond loopback without CURVE.")

    def load_keys(self) -> Keys | None:
        return Keys.load(self.curve) if self.curve else None

    def endpoint(self, name: str, text: str, *, binds: bool) -> Endpoint:
        endpoint = Endpoint.parse(text, binds=binds)
        if endpoint.exposed and not (self.curve or self.allow_plain):
            raise ValueError(
                f"{name} would bind {endpoint.address} for anyone on the network: "
                "set up `curve`, bind 127.0.0.1, or accept it with allow_plain (--allow-plain)"
            )
        return endpoint

    @model_validator(mode="after")
    def _receivers_are_sound(self) -> Self:
        if self.on_air:
            self.endpoint("on_air", self.on_air, binds=True)
        users = [meter.user for meter in self.meters]
        for meter in self.meters:
            if users.count(meter.user) > 1:
                raise ValueError(f"{meter.user!r} has two meters")
            if Endpoint.parse(meter.endpoint, binds=False).exposed and not self.allow_plain:
                raise ValueError(
                    f"GNU Radio has no CURVE, so binding {meter.endpoint} needs allow_plain"
                )
        return self


class _EndSettings(WiredSettings):
    """Unless told otherwise, each end binds one socket and connects the other."""

    binds_command: ClassVar[bool]
    command: EndpointText
    feed: EndpointText

    @property
    def command_endpoint(self) -> Endpoint:
        return self.endpoint("command", self.command, binds=self.binds_command)

    @property
    def feed_endpoint(self) -> Endpoint:
        return self.endpoint("feed", self.feed, binds=not self.binds_command)

    @model_validator(mode="after")
    def _endpoints_are_sound(self) -> Self:
        command, feed = self.command_endpoint, self.feed_endpoint
        if command.address == feed.address and command.port not in ("*", "0"):
            raise ValueError(f"command and feed need an endpoint each, but both are {feed.address}")
        return self


class ZmqSettings(_EndSettings):
    """The controller's end."""

    binds_command: ClassVar[bool] = False
    command: EndpointText = Field(
        DEFAULT_COMMAND, description="The board's command socket. We connect; after @, we bind."
    )
    feed: EndpointText = Field(
        DEFAULT_FEED, description="Where reports arrive. We bind; after >, we connect."
    )
    feed_socket: Literal["pull", "sub"] = Field(
        "pull", description="`pull` for reporters that PUSH, `sub` for those that PUB."
    )
    command_timeout_ms: float = Field(
        1000.0, ge=1, le=600_000, description="How long the board may take to answer."
    )
    stored_tables: bool = Field(True, description="Let a board keep sweeps, and recall them.")


class BridgeSettings(_EndSettings):
    """The board's end."""

    binds_command: ClassVar[bool] = True
    command: EndpointText = Field(
        DEFAULT_COMMAND, description="Where commands arrive. We bind; after >, we connect."
    )
    feed: EndpointText = Field(
        DEFAULT_FEED, description="The controller's feed. We connect; after @, we bind."
    )
    feed_socket: Literal["push", "pub"] = Field(
        "push", description="`push` for a controller that pulls, `pub` for one that subscribes."
    )
