"""Requests to a board and its replies, with no I/O."""

import hashlib
from functools import cache
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, ValidationError
from pydantic_core import from_json, to_json

from hw_drivers import limits
from hw_drivers.array import Array, Codes
from hw_drivers.bridge.messages import (
    Message,
    MessageError,
    PerBeam,
    SweepId,
    Whole,
    explain,
    json_frame,
)
from hw_drivers.driver import Board
from hw_drivers.fields import Bits, Elements

VERSION = 1
UNKNOWN_TABLE = "unknown table"

_ENVELOPE_BYTES = 1024  # room for everything in a sweep but its beams
_FEW_CODES = 512  # for no more, a table of numerals costs more than it saves
_ONE_BEAM = Field(max_length=limits.MAX_ELEMENTS, fail_fast=True)

Beam = Annotated[list[int], _ONE_BEAM]
Slot = Whole[Annotated[int, Field(ge=0, lt=limits.MAX_SLOTS)]]
Epoch = Whole[Annotated[int, Field(ge=0, le=limits.MAX_EPOCH)]]
Token = Annotated[str, Field(max_length=256)]
MessageT = TypeVar("MessageT", bound=Message)


class Request(Message):
    v: Literal[1]
    id: int
    op: Literal["hello", "sweep", "apply", "store"]
    controller: Token | None = None  # its ids only rise
    sweep: SweepId | None = None
    timeout_ms: float | None = Field(None, gt=0, le=1e9)  # a `busy` note starts it anew
    table: Token | None = None
    beams: PerBeam[Beam] | None = None
    codes: Beam | None = None
    first: Slot | None = None
    slots: PerBeam[Slot] | None = None
    slot: Slot | None = None
    epoch: Epoch | None = None
    brief: bool | None = None  # a heartbeat, which has no use for the codebook


class Reply(Message):
    ok: bool
    boot: str = Field(max_length=4096)
    error: str | None = None
    table: str | None = None
    codes: Annotated[list[Whole[int]], _ONE_BEAM] | None = None


class Hello(Message):
    """What a reply to `hello` adds."""

    elements: Whole[Elements]
    bits: Whole[Bits]
    max_beams: Whole[Annotated[int, Field(ge=1)]]
    beam_ms: float | None = Field(None, ge=0, le=60_000)
    slots: Whole[Annotated[int, Field(ge=0, le=limits.MAX_SLOTS)]] | None = None
    writable: bool | None = None
    codebook: PerBeam[Annotated[list[Whole[int]], _ONE_BEAM]] | None = None
    epoch: Epoch | None = None
    epoch_age_ms: float | None = Field(None, ge=0, le=1e15)

    def board(self, boot: str) -> Board:
        array, writable = Array(self.elements, self.bits), self.writable is not False
        try:
            return Board(
                self.elements,
                self.bits,
                min(self.max_beams, beams_that_fit(array)),
                boot,
                beam_ms=self.beam_ms,
                slots=self.slots or 0,
                writable=writable,
                codebook=array.check(self.codebook) if self.codebook and not writable else None,
            )
        except ValueError as error:
            raise MessageError("malformed", str(error)) from None


def describe(board: Board, *, brief: bool) -> dict[str, Any]:
    """What a reply to `hello` says of a board. A codebook too large for a message stays unknown."""
    fit = beams_that_fit(board.array)
    fields: dict[str, Any] = {
        "elements": board.elements,
        "bits": board.bits,
        "max_beams": min(board.max_beams, fit),
    }
    if board.beam_ms is not None:
        fields["beam_ms"] = board.beam_ms
    if board.slots:
        fields |= {"slots": board.slots, "writable": board.writable}
    if board.codebook is not None and board.slots <= fit and not brief:
        fields["codebook"] = board.codebook.tolist()
    return fields


def decode(frames: list[bytes], *, with_beams: bool = False) -> dict[str, Any]:
    """The fields of a message, unchecked, so that a faulty one can still be matched by its id."""
    frame = json_frame(frames, with_beams=with_beams)
    try:
        fields = from_json(frame)
    except ValueError as error:
        raise MessageError("malformed", f"invalid JSON: {error}") from None
    if not isinstance(fields, dict):
        raise MessageError("malformed", "a message is a JSON object")
    return fields


def validate(kind: type[MessageT], fields: dict[str, Any]) -> MessageT:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        raise explain(error) from None


def digest(beams: Codes) -> str:
    hasher = hashlib.sha256(repr(beams.shape).encode() + beams.dtype.char.encode())
    hasher.update(np.ascontiguousarray(beams).data)
    return hasher.hexdigest()[:32]


def beams_that_fit(array: Array) -> int:
    """How many beams one message can hold."""
    beam_bytes = array.elements * _numerals(array.levels).itemsize + len("[,")
    return min((limits.MAX_MESSAGE_BYTES - _ENVELOPE_BYTES) // beam_bytes, limits.MAX_PROBES)


def encode_beams(array: Array, beams: Codes) -> bytes:
    """Checked beams (P, N) as JSON.

    Numerals padded to one width are looked up in a table, so no code becomes a Python object.
    """
    if beams.size <= _FEW_CODES:
        return to_json(beams.tolist())
    numerals = _numerals(array.levels)
    text = np.empty((len(beams), array.elements * numerals.itemsize + 2), dtype=np.uint8)
    text[:, 0] = ord("[")
    text[:, 1:-1] = np.ascontiguousarray(numerals.take(beams)).view(np.uint8)
    text[:, -2:] = ord("]"), ord(",")
    return b"[%s]" % text.reshape(-1)[:-1].data


@cache
def _numerals(levels: int) -> NDArray[np.bytes_]:
    width = len(str(levels - 1))
    return np.array([b"%*d," % (width, code) for code in range(levels)])
