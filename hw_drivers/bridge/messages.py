"""Reports as they travel on the feed, and the error for any message that cannot be used."""

from typing import Annotated, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictInt,
    ValidationError,
    model_validator,
)
from pydantic_core import to_json

from hw_drivers import limits
from hw_drivers.array import Flags, Floats
from hw_drivers.driver import Report
from hw_drivers.fields import Dbm, Name

Cause = Literal["malformed", "oversized", "units", "mismatch"]
ItemT = TypeVar("ItemT")


def _as_integer(value: object) -> object:
    """Some languages hold every number as a double, and write 7 as 7.0."""
    return int(value) if type(value) is float and value.is_integer() else value


Whole = Annotated[ItemT, BeforeValidator(_as_integer)]
PerBeam = Annotated[list[ItemT], Field(max_length=limits.MAX_PROBES, fail_fast=True)]
SweepId = Whole[Annotated[int, Field(ge=0, le=limits.MAX_SWEEP_ID)]]

_MAX_VALUES = 8 * limits.MAX_PROBES
_MAX_AMPLITUDE = 10 ** (limits.MAX_DBM / 20)
_Amplitude = Annotated[float, Field(ge=-_MAX_AMPLITUDE, le=_MAX_AMPLITUDE)]
_Pair = Annotated[list[_Amplitude], Field(min_length=2, max_length=2)]
_DBM_RANGE = f"dBm, which lies between {limits.MIN_DBM:g} and {limits.MAX_DBM:g}"
_UNITS = {
    "rssi_dbm": _DBM_RANGE,
    "noise_dbm": _DBM_RANGE,
    "iq": f"√mW, which is at most {_MAX_AMPLITUDE:g}",
}

# 3GPP TS 38.133: code n is [n − 157, n − 156) dBm, and the two ends are open.
_RSRP_LOWEST, _RSRP_HIGHEST, _RSRP_LAST_DIFFERENCE = 16, 113, 15
# RSRP is the power of one subcarrier (TS 38.215). This is the noise in 120 kHz at a 7 dB figure.
_RSRP_NOISE_DBM = -116.0


class MessageError(ValueError):
    """A message cannot be used. The text says what to mend."""

    def __init__(self, cause: Cause, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


class Message(BaseModel):
    """Unknown fields are ignored. Loose types and non-finite numbers are refused."""

    model_config = ConfigDict(extra="ignore", strict=True, allow_inf_nan=False)


class ReportMessage(Message):
    """One user's readings of one sweep. Give one of `rssi_dbm`, `iq` and `rsrp`."""

    sweep: SweepId = Field(description="The id of the sweep that was measured.")
    user: Name | Whole[Annotated[StrictInt, Field(gt=-(10**40), lt=10**40)]] = Field(
        union_mode="left_to_right", description="An integer is taken as its decimal text."
    )
    beams: PerBeam[Whole[Annotated[int, Field(ge=0, lt=limits.MAX_PROBES)]]] | None = Field(
        None, description="Which beams were read. Default: 0, 1, 2, …"
    )
    rssi_dbm: PerBeam[Dbm | None] | None = Field(
        None, description="Received power, noise included; null where not measured."
    )
    iq: PerBeam[_Pair | None] | None = Field(
        None, description="[re, im] in √mW, coherent within the sweep."
    )
    rsrp: PerBeam[Whole[Annotated[int, Field(ge=0, le=127)]]] | None = Field(
        None, description="A 3GPP L1-RSRP report: the 7-bit code, then 4-bit differences."
    )
    floored: PerBeam[bool] | None = Field(
        None, description="For each value, whether it is only an upper limit."
    )
    capped: PerBeam[bool] | None = Field(
        None, description="For each value, whether it is only a lower limit."
    )
    samples: Whole[Annotated[int, Field(ge=1, le=limits.MAX_SAMPLES)]] | None = Field(
        None, description="How many samples each value averages. Default: learnt."
    )
    noise_dbm: Dbm | None = Field(None, description="This receiver's noise floor.")
    last: bool | None = Field(False, description="The user has finished with this sweep.")

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"sweep": 901, "user": "ue-1", "rssi_dbm": [-71.0, None, -58.0]}]
        }
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [values for values in (self.rssi_dbm, self.iq, self.rsrp) if values is not None]
        if len(given) > 1 or not (given or self.last):
            raise ValueError("give exactly one of rssi_dbm, iq and rsrp")
        count = len(given[0]) if given else 0
        per_value = {"beams": self.beams, "floored": self.floored, "capped": self.capped}
        for name, entries in per_value.items():
            if entries is not None and len(entries) != count:
                raise ValueError(f"{name} has {len(entries)} entries for {count} values")
        if self.rsrp:
            if not _RSRP_LOWEST <= self.rsrp[0] <= _RSRP_HIGHEST:
                raise ValueError(f"rsrp starts with a code from 16 to 113, not {self.rsrp[0]}")
            if max(self.rsrp[1:], default=0) > _RSRP_LAST_DIFFERENCE:
                raise ValueError("after its first code, rsrp holds differences from 0 to 15")
        return self

    def report(self) -> Report:
        iq = None
        floored = None if self.floored is None else np.array(self.floored, dtype=np.bool_)
        capped = None if self.capped is None else np.array(self.capped, dtype=np.bool_)
        if self.iq:
            pairs = np.array([pair or (np.nan, np.nan) for pair in self.iq], dtype=np.float64)
            iq = pairs.view(np.complex128)[:, 0]
            rssi_dbm = 20 * np.log10(np.maximum(np.abs(iq), 10 ** (limits.MIN_DBM / 20)))
        elif self.rsrp:
            rssi_dbm, floored, capped = _from_rsrp(self.rsrp)
        else:
            rssi_dbm = np.array(self.rssi_dbm or (), dtype=np.float64)  # None becomes NaN
        beams = None if self.beams is None else np.array(self.beams, dtype=np.intp)
        user, last = str(self.user), bool(self.last)
        return Report(
            self.sweep,
            user,
            rssi_dbm,
            beams,
            iq,
            floored,
            self.noise_dbm,
            last,
            capped,
            self.samples,
            _RSRP_NOISE_DBM if self.rsrp else None,
        )


def _from_rsrp(codes: list[int]) -> tuple[Floats, Flags, Flags | None]:
    """The middle of each reported interval, or the edge of an open one."""
    strongest = float(np.clip(codes[0] - 156.5, -140, -44))
    steps = np.array(codes, dtype=np.float64)
    floored = steps == _RSRP_LAST_DIFFERENCE
    dbm = strongest - 2 * steps - np.where(floored, 0, 1)
    dbm[0] = strongest
    if codes[0] == _RSRP_LOWEST:
        dbm[:], floored[:] = strongest, True
    if codes[0] == _RSRP_HIGHEST:
        # Differences from a lower limit are lower limits, and an open one bounds nothing.
        return np.where(floored, np.nan, dbm), np.zeros_like(floored), ~floored
    return dbm, floored, None


def parse_report(value: object) -> Report:
    """A report from JSON that is already decoded."""
    try:
        return ReportMessage.model_validate(value).report()
    except ValidationError as error:
        raise explain(error) from None


def decode_report(frames: list[bytes]) -> Report:
    try:
        return ReportMessage.model_validate_json(json_frame(frames)).report()
    except ValidationError as error:
        raise explain(error) from None


def encode_report(report: Report) -> bytes:
    fields: dict[str, object] = {"sweep": report.sweep, "user": report.user}
    if report.iq is None:
        fields["rssi_dbm"] = report.rssi_dbm.tolist()
    else:
        fields["iq"] = [[z.real, z.imag] if z == z else None for z in report.iq.tolist()]
    if report.beams is not None:
        fields["beams"] = report.beams.tolist()
    if report.floored is not None and report.floored.any():
        fields["floored"] = report.floored.tolist()
    if report.capped is not None and report.capped.any():
        fields["capped"] = report.capped.tolist()
    if report.samples is not None:
        fields["samples"] = report.samples
    if report.noise_dbm is not None:
        fields["noise_dbm"] = report.noise_dbm
    if report.last:
        fields["last"] = True
    return to_json(fields, inf_nan_mode="null")


def only_frame(frames: list[bytes]) -> bytes:
    if sum(map(len, frames)) > limits.MAX_MESSAGE_BYTES:
        limit = limits.MAX_MESSAGE_BYTES >> 20
        raise MessageError("oversized", f"a message holds at most {limit} MiB")
    if len(frames) != 1:
        raise MessageError("malformed", "a message is exactly one frame, with no topic before it")
    return frames[0]


def json_frame(frames: list[bytes], *, with_beams: bool = False) -> bytes:
    """The one frame, unless it has so many values that parsing them would hold up the process."""
    frame = only_frame(frames)
    marks = b"[{:" if with_beams else b",[{"
    if len(frame) > _MAX_VALUES and sum(map(frame.count, marks)) > _MAX_VALUES:
        raise MessageError(
            "oversized", f"too many values: a message covers at most {limits.MAX_PROBES} beams"
        )
    return frame


def explain(error: ValidationError) -> MessageError:
    """The first fault of a message, in one short line."""
    fault = error.errors(include_url=False, include_context=False)[0]
    kind, path, value = fault["type"], fault["loc"], fault["input"]
    text = fault["msg"].removeprefix("Value error, ")
    if not path:
        return MessageError("malformed", text)
    field = str(path[0])
    place = field + "".join(f"[{step}]" for step in path[1:] if isinstance(step, int))
    is_short_number = type(value) is float or (type(value) is int and abs(value) < 10**20)
    given = f"{place} is {value}" if is_short_number else place
    if field in _UNITS and kind in ("less_than_equal", "greater_than_equal"):
        return MessageError(
            "units", f"{given}: the unit must be {_UNITS[field]}. Convert the receiver's raw units"
        )
    return MessageError("malformed", f"{given}: {text}")


def one_line(text: str, length: int = 200) -> str:
    """A peer's words, made safe for one line of a log or a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:length])
