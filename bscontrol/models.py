"""The documents of the REST contract, shared by the service, its storage and the client."""

from datetime import datetime
from functools import partial
from operator import is_
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    computed_field,
    field_validator,
    model_validator,
)

from hw_drivers import limits

Method = Literal["auto", "subarray", "multipath", "blind"]
BeamSource = Literal["round", "activate", "manual", "tracking"]
# Only a reader who sends Last-Event-ID can meet `missed`, which older clients would refuse.
EventType = Literal[
    "round", "beam", "snr", "user_lost", "user_back", "link_up", "link_down", "missed"
]

_MOST_FIELDS = 32
_MOST_CANDIDATES = 256
_MOST_CANDIDATE_USERS = 4096


def _up_to(most: int, **more: Any) -> Any:
    """A list's limit. Only its first bad item is reported, so that a refusal stays quick."""
    return Field(max_length=most, fail_fast=True, **more)


def _if_any(description: str) -> Any:
    """A field that is left out when null, so that an older record exports as it always has."""
    return Field(None, description=description, exclude_if=partial(is_, None))


def _integer_as_text(value: object) -> object:
    return str(value) if type(value) is int else value


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{repeated!r} is listed twice")
    return names


Name = Annotated[str, Field(min_length=1, max_length=limits.MAX_NAME_LENGTH)]
UserId = Annotated[Name, BeforeValidator(_integer_as_text, json_schema_input_type=Name | int)]
UserIds = Annotated[
    list[UserId], _up_to(limits.MAX_GROUP_USERS, min_length=1), AfterValidator(_distinct)
]
Dbm = Annotated[float, Field(ge=limits.MIN_DBM, le=limits.MAX_DBM)]
OffsetDb = Annotated[
    float, Field(ge=-60, le=60, description="How much more SNR this user needs than the others.")
]
AngleDeg = Annotated[float, Field(ge=-90, le=90, description="From broadside.")]
Spacing = Annotated[float, Field(ge=0.01, le=100, description="In wavelengths.")]
# Code in Python after each row lets the event loop in while a thread checks millions of phases.
Phases = Annotated[list[float], _up_to(limits.MAX_ELEMENTS), AfterValidator(lambda row: row)]
PhaseFactorBits = Annotated[int, Field(ge=1, le=limits.MAX_BITS)]
MaxIterations = Annotated[int, Field(ge=1, le=1000)]
GainSamples = Annotated[int, Field(ge=16, le=100_000)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2, description="[re, im]")]
# A record may come back from a file. These hold all that a cell records, and nothing overflows.
_RecordedDbm = Annotated[float, Field(ge=2 * limits.MIN_DBM, le=-limits.MIN_DBM)]
_RecordedPair = Annotated[
    list[Annotated[float, Field(ge=-1e13, le=1e13)]],
    Field(min_length=2, max_length=2, description="[re, im]"),
]
_Amount = Annotated[float, Field(ge=0, le=1e60)]
_Level = Annotated[float, Field(ge=-1000, le=1000)]
_Part = Annotated[float, Field(ge=-1e30, le=1e30)]
_RecordedVector = Annotated[
    list[Annotated[list[_Part], Field(min_length=2, max_length=2)]], _up_to(limits.MAX_ELEMENTS)
]
_RecordedPath = Annotated[
    list[_Part], Field(min_length=4, max_length=4, description="[re, im, across, up]")
]
_Slot = Annotated[int, Field(ge=0, lt=limits.MAX_SLOTS)]
_Codes = Annotated[list[int], _up_to(limits.MAX_ELEMENTS)]
_Probes = Annotated[int, Field(ge=1, le=limits.MAX_PROBES)]


class Request(BaseModel):
    """What a caller sends. Unknown fields, loose types and non-finite numbers are refused."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _few_fields(cls, given: Any) -> Any:
        """Pydantic would list every unknown field, which takes seconds for a million."""
        if isinstance(given, dict) and len(given) > _MOST_FIELDS:
            raise ValueError(f"too many fields; the known ones are {', '.join(cls.model_fields)}")
        return given


def _examples(*examples: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": list(examples)})


class ArrayInfo(Request):
    elements: int = Field(ge=limits.MIN_ELEMENTS, le=limits.MAX_ELEMENTS)
    bits: int = Field(ge=1, le=limits.MAX_BITS)
    spacing: Spacing = 0.5
    rows: int = Field(1, ge=1, le=limits.MAX_ELEMENTS, description="More than 1: a planar array.")


class Beam(BaseModel):
    bits: int
    codes: list[int] = Field(description="Empty for a fixed beam whose codes are not known.")
    slot: int | None = _if_any("Where the board stores it, if it has slots.")


class BeamRequest(Request):
    codes: Annotated[list[int], _up_to(limits.MAX_ELEMENTS)] | None = _if_any("Element 0 first.")
    slot: _Slot | None = _if_any("In place of `codes`, on a board with a fixed codebook.")
    bits: int | None = Field(None, description="If given, must be the array's.")

    model_config = _examples({"codes": [0] * 64})

    @model_validator(mode="after")
    def _names_a_beam(self) -> Self:
        if self.codes is None and self.slot is None:
            raise ValueError("give the beam's codes, or its slot in a fixed codebook")
        return self


class ServingBeam(Beam):
    source: BeamSource
    round: int | None = Field(None, description="The round that trained it.")
    group: str | None = None
    users: list[str] | None = Field(None, description="The group's members when it was trained.")
    since: datetime


class RoundRequest(Request):
    users: UserIds | None = Field(None, description="Default: everyone who reports.")
    group: Name | None = None
    method: Method | None = Field(None, description="Default: the group's method, or `auto`.")
    max_probes: _Probes | None = None
    apply: bool = Field(True, description="If false, the previous beam stays on the array.")
    reuse: bool = Field(
        False,
        description="Start from what is known of these users, and probe only for what is missing.",
        exclude_if=lambda reuse: not reuse,
    )
    deadline_ms: Annotated[float, Field(gt=0, le=3_600_000)] | None = _if_any(
        "Serve the best beam known by then. The wait for the array counts."
    )

    model_config = _examples({}, {"users": ["ue-1", "ue-2"], "method": "subarray", "apply": False})

    @model_validator(mode="after")
    def _users_or_group(self) -> Self:
        if self.users is not None and self.group is not None:
            raise ValueError("give either users or group, not both")
        return self


class RoundUser(BaseModel):
    id: str
    status: Literal["served", "silent", "unreachable", "suspect"]
    reason: str | None = Field(None, description="Why the user is not served.")
    angle_deg: float | None = None
    elevation_deg: float | None = None
    path_snr_db: float | None = Field(None, description="Of the strongest path, from one element.")
    predicted_snr_db: float | None = Field(None, description="On the beam, from the estimate.")
    measured_snr_db: float | None = Field(
        None, description="The mean of the check's readings of the beam, less the noise."
    )
    cost_db: float | None = _if_any("What the group's minimum would gain without this user.")
    warning: str | None = _if_any("Why a served user's figures are in doubt.")


class Candidate(BaseModel):
    method: str
    min_snr_db: float
    beam: Beam


class Timing(BaseModel):
    sweep: float
    estimate: float
    design: float
    apply: float
    total: float


class Round(BaseModel):
    id: int
    cell: str
    group: str | None = None
    status: Literal["ok", "partial", "failed"]
    method: Method
    chosen: str | None = Field(None, description="The method of the candidate that won.")
    trigger: Literal["request", "tracking"] = "request"
    started_at: datetime
    applied: bool
    beam: Beam | None
    users: list[RoundUser]
    limiting_user: str | None = None
    min_snr_db: float | None = Field(description="The least of each user's SNR less its offset.")
    bound_snr_db: float | None = Field(description="The full-digital bound, on the estimates.")
    candidates: list[Candidate]
    probes: int
    timing_ms: Timing


class RecordedReport(BaseModel):
    user: Name
    rssi_dbm: list[_RecordedDbm | None] = _up_to(limits.MAX_PROBES)
    floored: Annotated[list[int], _up_to(limits.MAX_PROBES)] = Field(
        [], description="Beams whose reading is only an upper limit."
    )
    iq: Annotated[list[_RecordedPair | None], _up_to(limits.MAX_PROBES)] | None = None
    noise_dbm: Dbm
    capped: Annotated[list[int], _up_to(limits.MAX_PROBES)] | None = _if_any(
        "Beams whose reading is only a lower limit."
    )
    samples: Annotated[int, Field(ge=1, le=limits.MAX_SAMPLES)] | None = _if_any(
        "How many samples each reading averages, if the user said."
    )


class RecordedSweep(BaseModel):
    purpose: str
    beams: list[Annotated[list[int], _up_to(limits.MAX_ELEMENTS)]] = _up_to(
        limits.MAX_PROBES, min_length=1
    )
    slots: Annotated[list[_Slot], _up_to(limits.MAX_PROBES)] | None = _if_any(
        "On a fixed codebook: the slot of each beam."
    )
    coherent_beams: _Probes | None = None
    reports: list[RecordedReport] = _up_to(limits.MAX_GROUP_USERS)
    elapsed_ms: _Amount | None = _if_any("When its readings were in, if there was a deadline.")


class RecordedReceiver(BaseModel):
    """Powers are over the stated noise. A limit that is absent does not apply."""

    pedestal: _Amount
    noise: _Amount
    scatter: _Amount
    floor_dbm: _Level | None = _if_any("This reading means this or less.")
    ceiling_dbm: _Level | None = _if_any("This reading means this or more.")
    sensitivity_dbm: _Level | None = _if_any("Weaker beams go unreported.")
    stray_dbm: _Level | None = _if_any("Stronger readings are not believed.")
    noise_free: bool
    listed: int = Field(ge=0, le=limits.MAX_PROBES)
    tested: bool


class RecordedUser(BaseModel):
    """What the cell remembered of a user when the round began."""

    user: Name
    factor: list[_RecordedVector] = _up_to(
        limits.MAX_ELEMENTS, min_length=1, description="Rows h; Σ|hᴴf|² is the SNR."
    )
    paths: Annotated[list[_RecordedPath], _up_to(limits.MAX_ELEMENTS)] | None
    power: _Amount
    error: _Amount
    noise: _Amount
    pedestal: _Amount
    probes: int = Field(ge=0, le=2**31)
    receiver: RecordedReceiver
    age_ms: _Amount


class RecordedTask(BaseModel):
    array: ArrayInfo
    users: UserIds | None
    offset_db: dict[str, OffsetDb]
    max_probes: _Probes | None
    response: Annotated[list[_RecordedPair], _up_to(limits.MAX_ELEMENTS)] | None = Field(
        description="The calibration in force, per element."
    )
    phase_factor_bits: PhaseFactorBits
    max_iterations: MaxIterations
    gain_samples: GainSamples
    fixed: Annotated[list[_Codes], _up_to(limits.MAX_SLOTS, min_length=1)] | None = _if_any(
        "The board's fixed beams, by slot. Each is empty if their codes are not known."
    )
    beam_ms: _Amount | None = _if_any("What a probe took.")
    deadline_ms: _Amount | None = _if_any("What was left when the round got the array.")
    true_angles: bool | None = _if_any("False if `response` was known only up to a steering.")
    speeds: dict[str, _Amount] | None = _if_any("In beamwidths a second.")
    known: Annotated[list[RecordedUser], _up_to(limits.MAX_GROUP_USERS)] | None = _if_any(
        "What the round started from."
    )
    typical: Annotated[list[_RecordedVector], _up_to(limits.MAX_PROBES)] | None = _if_any(
        "Channels like those of an irregular array's users."
    )


class RoundRecord(Round):
    """A round with all that is needed to run it again."""

    task: RecordedTask
    sweeps: list[RecordedSweep] = _up_to(limits.MAX_PROBES)

    @model_validator(mode="after")
    def _few_probes(self) -> Self:
        if sum(len(sweep.beams) for sweep in self.sweeps) > limits.MAX_PROBES:
            raise ValueError(f"a round has at most {limits.MAX_PROBES} probes")
        return self


class RoundPage(BaseModel):
    rounds: list[Round] = Field(description="Newest first.")
    next_before: int | None = Field(description="Pass as `before` for the next page.")


class GroupRequest(Request):
    users: UserIds
    method: Method = "auto"
    track: bool = False

    model_config = _examples({"users": ["ue-1", "ue-2"], "method": "auto", "track": False})


class _Ageing(BaseModel):
    """Two readings of one unchanged document are equal, though it has aged between them."""

    def __eq__(self, other: object) -> bool:
        ageless = {"age_ms": None}
        return type(other) is type(self) and vars(self) | ageless == vars(other) | ageless


class Group(_Ageing):
    name: str
    users: list[str]
    method: Method
    track: bool
    beam: Beam | None = Field(None, description="The last beam made for these users.")
    round: int | None = None
    active: bool = Field(False, description="The serving beam is the group's, for these users.")
    min_snr_db: float | None = Field(
        None, description="Of its beam, as now believed. Null while a member is unknown or suspect."
    )
    age_ms: float | None = Field(None, description="Of its stalest member's channel.")
    left_out: list[str] = Field(
        default_factory=list, description="Silent or unreachable members, whom those two omit."
    )
    etag: str | None = Field(None, description="For If-Match. Of `users`, `method` and `track`.")


class UserRequest(Request):
    noise_dbm: Dbm | None = Field(None, description="Default: the cell's.")
    offset_db: OffsetDb = 0.0

    model_config = _examples({"noise_dbm": -88.0, "offset_db": 3.0})


class Channel(_Ageing):
    """What the cell remembers of a user. Only a `served` one has figures."""

    status: Literal["served", "silent", "unreachable", "suspect"]
    reason: str | None = Field(None, description="Why it could not be served now.")
    angle_deg: float | None = None
    elevation_deg: float | None = None
    best_snr_db: float | None = Field(None, description="On a beam of its own.")
    age_ms: float = Field(description="Since readings last bore the channel out.")


class User(BaseModel):
    id: str
    noise_dbm: float | None = None
    offset_db: float = 0.0
    last_heard_at: datetime | None = None
    channel: Channel | None = Field(None, description="Null if unknown.")
    etag: str | None = Field(None, description="For If-Match. Of the settings.")


class Link(BaseModel):
    up: bool
    reason: str | None = Field(None, description="Why the link is down.")
    boot: str | None = None
    max_beams: int | None = None
    beam_ms: float | None = Field(None, description="What a probe takes, as stated or measured.")
    slots: int | None = _if_any("If the board sends stored beams only: how many it holds.")
    writable: bool | None = _if_any("False if those are a fixed codebook.")


class LearntArray(BaseModel):
    """What ordinary rounds have shown of an array that is not as described."""

    kind: Literal["offsets", "irregular"]
    users: int = Field(description="How many channels it rests on.")
    doubted: bool = Field(description="The board has restarted, or readings contradicted it.")


class Tracking(BaseModel):
    status: Literal["off", "running", "paused", "failing"]
    reason: str | None = Field(None, description="Why it is paused or failing.")


class CellInfo(BaseModel):
    name: str
    driver: str
    array: ArrayInfo | None = Field(description="Null until the board has answered.")
    link: Link
    users: list[str] = Field(description="Users heard, most recent last.")
    beam: ServingBeam | None
    calibration: Literal["none", "fresh", "stale"]
    learnt_array: LearntArray | None = None
    dropped_reports: dict[str, int] = Field(description="Counts by cause.")
    missing_reports: int = Field(description="Reports absent or unfinished at the timeout.")
    tracking: Tracking | None = None


class ReportReceipt(BaseModel):
    accepted: int
    dropped: int
    problems: list[str] = Field(description="Why, for the first few that were dropped.")


class Reference(Request):
    """A user at a known angle, in clear sight of the array."""

    id: UserId
    angle_deg: AngleDeg
    elevation_deg: AngleDeg = 0.0


class CalibrationRequest(Request):
    users: list[Reference] = _up_to(limits.MAX_GROUP_USERS, min_length=1)
    max_probes: _Probes | None = None

    model_config = _examples({"users": [{"id": "ue-1", "angle_deg": 25.0}]})

    @model_validator(mode="after")
    def _distinct_users(self) -> Self:
        _distinct([user.id for user in self.users])
        return self


class Calibration(BaseModel):
    offsets_deg: list[float] = Field(description="The phase that each element adds.")
    gains_db: list[float]
    dead_elements: list[int]
    uncertainty_deg: float = Field(description="The expected error of an offset.")
    users: list[str]
    probes: int
    measured_at: datetime
    boot: str
    stale: bool = Field(False, description="The board has restarted, or no longer fits.")


class DiagnosisRequest(Request):
    user: Reference | None = None

    model_config = _examples({}, {"user": {"id": "ue-1", "angle_deg": 25.0}})


class Finding(BaseModel):
    check: str
    status: Literal["ok", "problem", "skipped"]
    detail: str
    remedy: str | None = None


class Diagnosis(BaseModel):
    ok: bool = Field(description="No check found a problem, and the array was seen to form beams.")
    findings: list[Finding]

    @computed_field(description="The checks that could not be made.")  # type: ignore[prop-decorator]
    @property
    def skipped(self) -> list[str]:
        return [finding.check for finding in self.findings if finding.status == "skipped"]

    @computed_field(description="`incomplete`: no problem, but checks were skipped.")  # type: ignore[prop-decorator]
    @property
    def verdict(self) -> Literal["healthy", "incomplete", "faulty"]:
        if any(finding.status == "problem" for finding in self.findings):
            return "faulty"
        return "incomplete" if self.skipped else "healthy"


class DesignUser(Request):
    """Give one of: `angle_deg` with `path_snr_db`; `channel`; `rssi_dbm`."""

    id: UserId
    angle_deg: AngleDeg | None = None
    elevation_deg: AngleDeg | None = None
    path_snr_db: float | None = Field(None, ge=-150, le=150)
    channel: Annotated[list[Pair], _up_to(limits.MAX_ELEMENTS)] | None = None
    rssi_dbm: Annotated[list[Dbm | None], _up_to(limits.MAX_PROBES)] | None = None
    noise_dbm: Dbm | None = Field(None, description="Over the request's.")
    offset_db: OffsetDb = 0.0


class _Targeted(Request):
    target_snr_db: Annotated[float, Field(ge=-150, le=150)] | None = _if_any(
        "Split the users into the fewest slots that give each this SNR, plus its `offset_db`."
    )
    max_slots: Annotated[int, Field(ge=1, le=limits.MAX_GROUP_USERS)] | None = _if_any(
        "If the target takes more slots than this, they hold as many users as can be."
    )


class DesignRequest(_Targeted):
    array: ArrayInfo
    users: list[DesignUser] = _up_to(limits.MAX_GROUP_USERS, min_length=1)
    method: Method = "auto"
    probes_deg: Annotated[list[Phases], _up_to(limits.MAX_PROBES)] | None = Field(
        None, description="A row of element phases per reading."
    )
    noise_dbm: Dbm | None = None
    floor_dbm: Dbm | None = Field(
        None,
        description="Readings at or below this are upper limits, as with `bscontrol design "
        "--sensitivity-dbm`. A missing reading is null.",
    )

    model_config = _examples(
        {
            "array": {"elements": 36, "bits": 6, "spacing": 0.5},
            "users": [
                {"id": "ue-1", "angle_deg": 25.0, "path_snr_db": 18.0},
                {"id": "ue-2", "angle_deg": -40.0, "path_snr_db": 12.0},
            ],
        }
    )

    @model_validator(mode="after")
    def _distinct_users(self) -> Self:
        _distinct([user.id for user in self.users])
        return self


class DesignedUser(RoundUser):
    channel: list[Pair] | None = Field(
        None,
        description="Scaled so that |hᴴf|² is the SNR. On a wide band, only its strongest part.",
    )


class Slot(BaseModel):
    """Users who share a beam for one turn on the air."""

    users: list[str]
    beam: Beam = Field(description="PUT it to the cell's `beam` as it is.")
    min_snr_db: float = Field(description="The least of each user's predicted SNR less its offset.")


class LeftOut(BaseModel):
    id: str
    status: str = Field(
        description="`too_weak`, `no_room`, `unknown`, `silent`, `unreachable` or `suspect`."
    )
    reason: str


class Design(BaseModel):
    beam: Beam
    method: str
    min_snr_db: float
    bound_snr_db: float
    limiting_user: str
    users: list[DesignedUser]
    slots: list[Slot] | None = _if_any("With a target. The other fields are of one beam for all.")
    left_out: list[LeftOut] | None = _if_any("With a target: the users who are in no slot.")


class Replay(Design):
    retraced: bool = Field(
        description="The round's steps were followed. If false, all its readings were used at once."
    )


class CandidateGroup(_Targeted):
    users: UserIds


class CellDesignRequest(Request):
    groups: list[CandidateGroup] = _up_to(_MOST_CANDIDATES, min_length=1)

    model_config = _examples(
        {
            "groups": [
                {"users": ["ue-1", "ue-2"]},
                {"users": ["ue-1", "ue-2", "ue-3"], "target_snr_db": 30, "max_slots": 2},
            ]
        }
    )

    @field_validator("groups", mode="before")
    @classmethod
    def _few_users(cls, groups: Any) -> Any:
        """Counted before they are checked, so that a refusal stays quick."""
        given = groups[:_MOST_CANDIDATES] if isinstance(groups, list) else []
        lists = [g.get("users") if isinstance(g, dict) else getattr(g, "users", 0) for g in given]
        if sum(len(users) for users in lists if isinstance(users, list)) > _MOST_CANDIDATE_USERS:
            raise ValueError(f"they may list {_MOST_CANDIDATE_USERS} users in all; send fewer")
        return groups


class CandidateUser(BaseModel):
    id: str
    status: str = Field(description="`served`, or as in `left_out`.")
    predicted_snr_db: float | None = Field(None, description="On the beam of its slot.")
    cost_db: float | None = Field(None, description="What its slot would gain without it.")
    age_ms: float | None = Field(None, description="Of what is known of its channel.")


class GroupDesign(BaseModel):
    users: list[CandidateUser] = Field(description="All who were asked for, in that order.")
    slots: list[Slot]
    left_out: list[LeftOut]
    age_ms: float | None = Field(description="Of the stalest channel in its slots.")


class CellDesign(BaseModel):
    groups: list[GroupDesign] = Field(description="In the order of the request.")


class SimUser(BaseModel):
    id: str
    angle_deg: float
    blocked: bool


class SimUserRequest(Request):
    angle_deg: AngleDeg | None = None
    blocked: bool | None = None

    model_config = _examples({"angle_deg": 30.0}, {"blocked": True})


class Event(BaseModel):
    """One server-sent event. `data` is a Round, a ServingBeam, a Link, or names a user."""

    type: EventType
    cell: str
    data: dict[str, Any]
    id: int | None = _if_any("From the stream's `id` line, which is not part of `data`.")


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    storage_problem: str | None = Field(None, description="Beams are served in spite of one.")
    background_faults: list[str] = Field([], description="Work that failed in the last minute.")


class Problem(BaseModel):
    """An error, as in RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    round: Round | None = Field(None, description="The round, if it ran and served nobody.")
