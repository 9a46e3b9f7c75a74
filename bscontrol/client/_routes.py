"""Every route, once: a method that describes its Call. Each client performs it in its own way.

A repeat of a call with the same `idempotency_key` gets the first call's answer. With `if_match`,
the `etag` of a group or user, a change is refused (412) if another was made since.
"""

from collections.abc import Callable, Coroutine, Mapping, Sequence
from functools import wraps
from types import NoneType
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload
from urllib.parse import quote

from bscontrol import models
from bscontrol.client._wire import AnswerT, Call

P = ParamSpec("P")
AnswerT_co = TypeVar("AnswerT_co", covariant=True)


class Blocking:
    """Its routes return their answers."""


class Awaiting:
    """Its routes return coroutines."""


class _Route(Protocol[P, AnswerT_co]):
    @overload
    def __get__(self, caller: Blocking, owner: type, /) -> Callable[P, AnswerT_co]: ...

    @overload
    def __get__(
        self, caller: Awaiting, owner: type, /
    ) -> Callable[P, Coroutine[Any, Any, AnswerT_co]]: ...


def _route(describe: Callable[Concatenate[Any, P], Call[AnswerT]]) -> _Route[P, AnswerT]:
    @wraps(describe)
    def perform(caller: Any, /, *arguments: P.args, **options: P.kwargs) -> Any:
        return caller._perform(describe(caller, *arguments, **options))

    return cast(_Route[P, AnswerT], perform)


class ServiceRoutes:
    @_route
    def health(self) -> Call[models.Health]:
        return Call(models.Health, "GET", "/healthz")

    @_route
    def cells(self) -> Call[list[models.CellInfo]]:
        return Call(list[models.CellInfo], "GET", "/v1/cells")

    @_route
    def design(self, request: models.DesignRequest) -> Call[models.Design]:
        return Call(models.Design, "POST", "/v1/design", request)

    @_route
    def _readiness(self) -> Call[None]:
        return Call(NoneType, "GET", "/readyz")


class CellRoutes:
    def __init__(self, client: Any, name: str) -> None:
        self.name = name
        self._perform = client._perform

    @_route
    def info(self) -> Call[models.CellInfo]:
        return Call(models.CellInfo, "GET", self._path())

    @_route
    def train(
        self,
        users: Sequence[str] | None = None,
        *,
        group: str | None = None,
        method: models.Method | None = None,
        max_probes: int | None = None,
        apply: bool = True,
        reuse: bool = False,
        deadline_ms: float | None = None,
        idempotency_key: str | None = None,
    ) -> Call[models.Round]:
        """Run a round for some users, for a group, or for everyone who reports."""
        request = models.RoundRequest(
            users=None if users is None else _names(users),
            group=group,
            method=method,
            max_probes=max_probes,
            apply=apply,
            reuse=reuse,
            deadline_ms=deadline_ms,
        )
        return _once(idempotency_key, models.Round, "POST", self._path("rounds"), request)

    @_route
    def rounds(
        self, limit: int = 20, before: int | None = None, *, group: str | None = None
    ) -> Call[models.RoundPage]:
        query: dict[str, str | int | None] = {"limit": limit, "before": before, "group": group}
        return Call(models.RoundPage, "GET", self._path("rounds"), query=query)

    @_route
    def round(self, round_id: int) -> Call[models.RoundRecord]:
        return Call(models.RoundRecord, "GET", self._path("rounds", str(round_id)))

    @_route
    def design(
        self,
        *groups: Sequence[str] | models.CandidateGroup,
        target_snr_db: float | None = None,
        max_slots: int | None = None,
    ) -> Call[models.CellDesign]:
        """Slots for each list of users, with no probes. A CandidateGroup has its own target."""
        candidates = [
            group
            if isinstance(group, models.CandidateGroup)
            else models.CandidateGroup(
                users=_names(group), target_snr_db=target_snr_db, max_slots=max_slots
            )
            for group in groups
        ]
        request = models.CellDesignRequest(groups=candidates)
        return Call(models.CellDesign, "POST", self._path("design"), request)

    @_route
    def forget(self) -> Call[None]:
        """Forget users' channels and the learnt array."""
        return Call(NoneType, "DELETE", self._path("memory"))

    @_route
    def beam(self) -> Call[models.ServingBeam]:
        return Call(models.ServingBeam, "GET", self._path("beam"))

    @_route
    def set_beam(
        self, codes: Sequence[int], *, idempotency_key: str | None = None
    ) -> Call[models.ServingBeam]:
        request = models.BeamRequest(codes=[code.__index__() for code in codes], bits=None)
        return _once(idempotency_key, models.ServingBeam, "PUT", self._path("beam"), request)

    @_route
    def set_slot(
        self, slot: int, *, idempotency_key: str | None = None
    ) -> Call[models.ServingBeam]:
        """Serve one beam of a fixed codebook."""
        request = models.BeamRequest(slot=slot.__index__(), bits=None)
        return _once(idempotency_key, models.ServingBeam, "PUT", self._path("beam"), request)

    @_route
    def report(self, *reports: Mapping[str, Any]) -> Call[models.ReportReceipt]:
        """Send reports in the form that the ZeroMQ feed takes."""
        body = [dict(report) for report in reports]
        return Call(models.ReportReceipt, "POST", self._path("reports"), body)

    @_route
    def groups(self) -> Call[list[models.Group]]:
        return Call(list[models.Group], "GET", self._path("groups"))

    @_route
    def group(self, name: str) -> Call[models.Group]:
        return Call(models.Group, "GET", self._path("groups", name))

    @_route
    def set_group(
        self,
        name: str,
        users: Sequence[str],
        *,
        method: models.Method = "auto",
        track: bool = False,
        if_match: str | None = None,
        if_absent: bool = False,
    ) -> Call[models.Group]:
        request = models.GroupRequest(users=_names(users), method=method, track=track)
        return _if(if_match, models.Group, "PUT", self._path("groups", name), request, if_absent)

    @_route
    def delete_group(self, name: str, *, if_match: str | None = None) -> Call[None]:
        return _if(if_match, NoneType, "DELETE", self._path("groups", name))

    @_route
    def join(self, group: str, user: str, *, if_match: str | None = None) -> Call[models.Group]:
        return _if(if_match, models.Group, "PUT", self._path("groups", group, "users", user))

    @_route
    def leave(self, group: str, user: str, *, if_match: str | None = None) -> Call[models.Group]:
        return _if(if_match, models.Group, "DELETE", self._path("groups", group, "users", user))

    @_route
    def activate(
        self, group: str, *, idempotency_key: str | None = None
    ) -> Call[models.ServingBeam]:
        """Put the group's last beam on the array, with no training."""
        path = self._path("groups", group, "activate")
        return _once(idempotency_key, models.ServingBeam, "POST", path)

    @_route
    def users(self) -> Call[list[models.User]]:
        return Call(list[models.User], "GET", self._path("users"))

    @_route
    def user(self, name: str) -> Call[models.User]:
        return Call(models.User, "GET", self._path("users", name))

    @_route
    def set_user(
        self,
        name: str,
        *,
        noise_dbm: float | None = None,
        offset_db: float = 0.0,
        if_match: str | None = None,
        if_absent: bool = False,
    ) -> Call[models.User]:
        request = models.UserRequest(noise_dbm=noise_dbm, offset_db=offset_db)
        return _if(if_match, models.User, "PUT", self._path("users", name), request, if_absent)

    @_route
    def delete_user(self, name: str, *, if_match: str | None = None) -> Call[None]:
        return _if(if_match, NoneType, "DELETE", self._path("users", name))

    @_route
    def calibrate(
        self, request: models.CalibrationRequest, *, idempotency_key: str | None = None
    ) -> Call[models.Calibration]:
        path = self._path("calibration")
        return _once(idempotency_key, models.Calibration, "POST", path, request)

    @_route
    def calibration(self) -> Call[models.Calibration]:
        return Call(models.Calibration, "GET", self._path("calibration"))

    @_route
    def clear_calibration(self) -> Call[None]:
        return Call(NoneType, "DELETE", self._path("calibration"))

    @_route
    def diagnose(
        self, user: models.Reference | None = None, *, idempotency_key: str | None = None
    ) -> Call[models.Diagnosis]:
        request = models.DiagnosisRequest(user=user)
        return _once(idempotency_key, models.Diagnosis, "POST", self._path("diagnosis"), request)

    def _path(self, *segments: str) -> str:
        if not all((self.name, *segments)):
            raise ValueError("a name cannot be empty")
        # Dots too, or the name ".." would climb the path.
        quoted = (quote(name, safe="").replace(".", "%2E") for name in (self.name, *segments))
        return "/v1/cells/" + "/".join(quoted)


def _once(
    key: str | None, answer: type[AnswerT], verb: str, path: str, body: object = None
) -> Call[AnswerT]:
    return Call(answer, verb, path, body, headers={"Idempotency-Key": key})


def _if(
    etag: str | None,
    answer: type[AnswerT],
    verb: str,
    path: str,
    body: object = None,
    absent: bool = False,
) -> Call[AnswerT]:
    headers = {"If-Match": etag, "If-None-Match": "*" if absent else None}
    return Call(answer, verb, path, body, headers=headers)


def _names(users: Sequence[str]) -> list[str]:
    return [users] if isinstance(users, str) else list(users)
