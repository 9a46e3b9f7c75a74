"""What can be said about a simulated cell."""

from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from hw_drivers import limits
from hw_drivers.array import Array
from hw_drivers.fields import Bits, Dbm, Elements, Name, Spacing
from hw_drivers.files.offsets import AngleUnit
from hw_drivers.files.traces import RayFormat, RayUnit
from hw_drivers.sim.channels import Band
from hw_drivers.sim.receiver import Receiver

Seconds = Annotated[float, Field(ge=0)]


def numbered_users(count: int) -> tuple[str, ...]:
    return tuple(f"ue-{number}" for number in range(1, count + 1))


class UserSettings(BaseModel):
    """One simulated user. Angles, gain and blockages apply to its main path."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    id: Name
    angle_deg: float | None = Field(None, ge=-90, le=90, description="From broadside.")
    elevation_deg: float = Field(0.0, ge=-89, le=89, description="With `angle_deg`, if planar.")
    gain_db: float | None = Field(
        None, ge=-100, le=40, description="Over `snr_db`. Default: 0 at a stated angle."
    )
    drift_deg_per_s: float = Field(
        0.0, ge=-1000, le=1000, description="The user walks to and fro between ±60°."
    )
    blocked_s: list[tuple[Seconds, Seconds]] = Field(
        [], max_length=1000, description="[from, until] pairs, in seconds since the start."
    )

    @model_validator(mode="after")
    def _blockages_run_forward(self) -> Self:
        if any(start >= end for start, end in self.blocked_s):
            raise ValueError("each pair in blocked_s must end after it starts")
        return self


def _named(user: object) -> object:
    return {"id": user} if isinstance(user, str | int) else user


# The discriminator keeps an error to the form that was written.
Users = Annotated[
    Annotated[int, Field(ge=1, le=limits.MAX_CELL_USERS), Tag("count")]
    | Annotated[
        list[Annotated[UserSettings, BeforeValidator(_named)]],
        Field(min_length=1, max_length=limits.MAX_CELL_USERS),
        Tag("list"),
    ],
    Discriminator(lambda users: "list" if isinstance(users, list | tuple) else "count"),
]


class SimSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    elements: Elements = Field(64, description="Elements of the array.")
    bits: Bits = Field(6, description="Bits of each phase shifter.")
    spacing: Spacing = Field(0.5, description="Between elements, in wavelengths.")
    rows: int = Field(1, ge=1, le=limits.MAX_ELEMENTS, description="More than 1: a planar array.")
    max_beams: int = Field(
        1024, ge=1, le=limits.MAX_PROBES, description="The most beams in one sweep."
    )
    beam_ms: float = Field(0.0, ge=0, le=10_000, description="How long each probe takes.")
    slots: int = Field(0, ge=0, le=limits.MAX_SLOTS, description="If any: stored beams only.")
    writable: bool = Field(True, description="If false, the slots hold a fixed fan of beams.")
    state_codebook: bool = Field(False, description="The board tells the fixed beams' codes.")
    bandwidth_mhz: float = Field(0.0, ge=0, le=100_000, description="0: a single frequency.")
    carrier_ghz: float = Field(28.0, ge=0.1, le=1000, description="The middle of the band.")

    users: Users = Field(3, description="A count, or a list of names or of tables with an `id`.")
    snr_db: float = Field(18.0, ge=-60, le=80, description="P/σ²: the SNR from one element.")
    blockage_db: float = Field(30.0, ge=0, le=200, description="What a blocked main path loses.")
    seed: int = Field(21, ge=0, description="The same seed gives the same cell and readings.")

    rays: Path | None = Field(None, description="A ray file, in place of the paper's channel.")
    ray_units: list[RayUnit] = Field([], description="Of a table of rays that leaves a doubt.")
    transmitter: Annotated[str, Field(coerce_numbers_to_str=True)] | None = Field(
        None, description="Which of the ray file's, if it has several."
    )
    channels: Path | None = Field(None, description="Or an array of channels.")
    broadside_deg: float | None = Field(
        None, ge=-360, le=360, description="The azimuth that the array faces. Default: its users'."
    )
    snapshot: int = Field(0, ge=0, description="Which of the file's snapshots, from 0.")
    snapshot_ms: float | None = Field(
        None, ge=0.001, description="Play the snapshots in a loop, each for this long."
    )

    noise_dbm: Dbm = Field(-90.0, description="The receivers' noise power.")
    step_db: float = Field(1.0, ge=0, le=20, description="RSSI is rounded to this; 0: not at all.")
    floor_dbm: Dbm | None = Field(None, description="Anything weaker reads as this.")
    loss: float = Field(0.0, ge=0, le=1, description="The chance of losing one reading.")
    report_loss: float = Field(0.0, ge=0, le=1, description="The chance of losing a whole report.")
    best_beams: int | None = Field(
        None, ge=1, le=limits.MAX_PROBES, description="Report only this many strongest beams."
    )
    iq: bool = Field(False, description="Report complex samples as well as RSSI.")
    samples: int = Field(
        1, ge=1, le=limits.MAX_SAMPLES, description="A reading is the mean power of this many."
    )
    state_samples: bool = Field(False, description="Reports say so. Otherwise it must be learnt.")
    noise_free: bool = Field(False, description="Take the noise's mean power out, as RSRP does.")
    ceiling_dbm: Dbm | None = Field(None, description="Anything stronger reads as this, unmarked.")
    lag_beams: int = Field(0, ge=0, le=256, description="A reading is this many beams late.")
    scatter_db: float = Field(
        0.0, ge=0, le=20, description="The standard deviation of a random gain on each reading."
    )

    irregular: bool = Field(False, description="Elements on no grid, with uneven patterns.")
    offsets: Path | None = Field(None, description="A file of each element's phase error.")
    offsets_unit: AngleUnit | None = Field(None, description="Of that file, over its heading.")
    phase_error_deg: float = Field(
        0.0, ge=0, le=360, description="The standard deviation of random element phase errors."
    )
    gain_error_db: float = Field(
        0.0, ge=0, le=20, description="The standard deviation of random element gain errors."
    )
    redraw_errors: bool = Field(False, description="Draw the random errors anew at each boot.")
    dead_elements: list[Annotated[int, Field(ge=0)]] = Field(
        [], max_length=limits.MAX_ELEMENTS, description="Elements that radiate nothing, from 0."
    )

    @property
    def array(self) -> Array:
        return Array(self.elements, self.bits, self.spacing, self.rows)

    @property
    def band(self) -> Band | None:
        return Band(self.bandwidth_mhz, self.carrier_ghz) if self.bandwidth_mhz else None

    @property
    def ray_format(self) -> RayFormat:
        is_known = self.bandwidth_mhz or "carrier_ghz" in self.model_fields_set
        return RayFormat(self.ray_units, self.carrier_ghz if is_known else None, self.transmitter)

    @property
    def receiver(self) -> Receiver:
        return Receiver(**{field.name: getattr(self, field.name) for field in fields(Receiver)})

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        receiver, band = self.receiver, self.band  # each checks its own settings
        if band and receiver.iq:
            raise ValueError("iq needs a narrow band, so it excludes bandwidth_mhz")
        if self.slots == int(self.writable):
            raise ValueError("a writable board needs 2 slots or more, and a fixed one at least 1")
        if self.state_codebook and self.writable:
            raise ValueError("state_codebook is for fixed beams: set writable = false")
        last = self.array.elements - 1
        if max(self.dead_elements, default=0) > last:
            raise ValueError(f"dead_elements are counted from 0 to {last}")
        for name in ("broadside_deg", "ray_units", "transmitter"):
            if getattr(self, name) and not self.rays:
                raise ValueError(f"{name} needs a ray file in `rays`")
        if (self.snapshot or self.snapshot_ms) and not (self.rays or self.channels):
            raise ValueError("snapshot and snapshot_ms need a ray file in `rays`, or `channels`")
        if self.channels and (self.rays or self.irregular):
            raise ValueError(
                "`channels` has the paths and the array in it: drop rays and irregular"
            )
        if isinstance(self.users, list):
            [(name, times)] = Counter(user.id for user in self.users).most_common(1)
            if times > 1:
                raise ValueError(f"the user {name!r} is listed twice")
            for user in self.users if self.channels else ():
                if user.angle_deg is not None or user.elevation_deg or user.drift_deg_per_s:
                    raise ValueError(f"{user.id!r} is from `channels`, so it has no angle or drift")
        return self
