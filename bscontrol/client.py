"""A typed, synchronous client of the REST service.

with Client("http://127.0.0.1:8000") as client:
    trained = client.cell("default").train(users=["ue-1", "ue-2"])
"""

import ssl
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, Self, TypeVar, cast
from urllib.parse import quote

import httpx
from pydantic import BaseModel, TypeAdapter, ValidationError

from bscontrol import models
from hw_drivers.bridge.endpoints import is_loopback

DEFAULT_URL = "http://127.0.0.1:8000"
_CONNECT_TIMEOUT_S = 5.0
_EVENT_SILENCE_S = 60.0  # the service sends a comment every ten seconds

AnswerT = TypeVar("AnswerT")


class ClientError(OSError):
    """A call failed. Unless it is a ServiceError, it may or may not have taken effect."""


class ServiceError(ClientError):
    """The service answered with an error. `problem.round` holds a round that served nobody."""

    def __init__(self, problem: models.Problem, retry_after_s: float | None = None) -> None:
        super().__init__(f"{problem.detail} (HTTP {problem.status})")
        self.problem = problem
        self.status = problem.status
        self.retry_after_s = retry_after_s


class Client:
    """One service. Threads may share a client."""

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        verify: bool | str | Path = True,
        timeout_s: float = 60.0,
    ) -> None:
        """`verify` may name a file of certificates to trust in place of the system's."""
        address = _address(url)
        if token and not (token.isascii() and token.isprintable() and token == token.strip()):
            raise ValueError("a token is printable ASCII, with no space at either end")
        self.url = str(address.copy_with(userinfo=b""))
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"} if token else None,
            verify=_trust(verify),
            timeout=httpx.Timeout(timeout_s, connect=min(timeout_s, _CONNECT_TIMEOUT_S)),
            trust_env=not is_loopback(address.host),  # a proxy cannot reach this machine
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def ready(self) -> bool:
        """Whether the service is up, with its kernels compiled and every board linked."""
        try:
            self._send("GET", "/readyz")
        except ClientError:
            return False
        return True

    def cells(self) -> list[models.CellInfo]:
        return self._call(list[models.CellInfo], "GET", "/v1/cells")

    def cell(self, name: str | None = None) -> "Cell":
        """The cell of that name, or the service's only cell."""
        if name is None:
            names = [cell.name for cell in self.cells()]
            if len(names) != 1:
                raise ValueError(f"name one of the service's cells: {', '.join(map(repr, names))}")
            [name] = names
        return Cell(self, name)

    def design(self, request: models.DesignRequest) -> models.Design:
        return self._call(models.Design, "POST", "/v1/design", request)

    @contextmanager
    def events(self, cell: str | None = None) -> Iterator[Iterator[models.Event]]:
        """Subscribe on entry. The iterator waits for each event, and ends if the service stops."""
        query = {} if cell is None else {"cell": cell}
        timeout = httpx.Timeout(_CONNECT_TIMEOUT_S, read=_EVENT_SILENCE_S)
        with self._reaching():
            request = self._http.build_request("GET", "/v1/events", params=query, timeout=timeout)
            response = self._http.send(request, stream=True)
        try:
            with self._reaching():
                _raise_for_problem(response)
            yield self._read_events(response)
        finally:
            response.close()

    def _read_events(self, response: httpx.Response) -> Iterator[models.Event]:
        # Not iter_lines, which also breaks at the Unicode separators that a name may hold.
        pending, data = b"", list[bytes]()
        with self._reaching():
            for chunk in response.iter_bytes():
                *lines, pending = (pending + chunk).split(b"\n")
                for line in lines:
                    if line.startswith(b"data:"):
                        data.append(line.removeprefix(b"data:"))
                    elif data and not line.strip():
                        yield self._parse(models.Event, b"\n".join(data))
                        data.clear()

    def _call(self, answer: type[AnswerT], verb: str, path: str, body: object = None) -> AnswerT:
        return self._parse(answer, self._send(verb, path, body))

    def _send(self, verb: str, path: str, body: object = None) -> bytes:
        if isinstance(body, BaseModel):
            body = body.model_dump(mode="json", exclude_none=True)
        with self._reaching():
            response = self._http.request(verb, path, json=body)
        _raise_for_problem(response)
        return response.content

    def _parse(self, answer: type[AnswerT], content: bytes) -> AnswerT:
        try:
            parsed: AnswerT = _adapter(cast(Hashable, answer)).validate_json(content)
        except ValidationError:
            raise ClientError(f"{self.url} does not answer as this bscontrol would") from None
        return parsed

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            hint = "" if "SSL" in str(error) else "; is `bscontrol serve` running there?"
            raise ClientError(f"cannot connect to {self.url} ({error}){hint}") from error
        except httpx.HTTPError as error:
            raise ClientError(f"no answer from {self.url}: {error}") from error


class Cell:
    """One cell of a service, from `Client.cell`."""

    def __init__(self, client: Client, name: str) -> None:
        self.name = name
        self._call = client._call
        self._send = client._send

    def info(self) -> models.CellInfo:
        return self._call(models.CellInfo, "GET", self._path())

    def train(
        self,
        users: Sequence[str] | None = None,
        *,
        group: str | None = None,
        method: models.Method | None = None,
        max_probes: int | None = None,
        apply: bool = True,
    ) -> models.Round:
        """Run a round for some users, for a group, or for everyone who reports."""
        request = models.RoundRequest(
            users=None if users is None else _names(users),
            group=group,
            method=method,
            max_probes=max_probes,
            apply=apply,
        )
        return self._call(models.Round, "POST", self._path("rounds"), request)

    def rounds(self, limit: int = 20, before: int | None = None) -> models.RoundPage:
        query = f"?limit={limit:d}" + ("" if before is None else f"&before={before:d}")
        return self._call(models.RoundPage, "GET", self._path("rounds") + query)

    def round(self, round_id: int) -> models.RoundRecord:
        return self._call(models.RoundRecord, "GET", self._path("rounds", str(round_id)))

    def beam(self) -> models.ServingBeam:
        return self._call(models.ServingBeam, "GET", self._path("beam"))

    def set_beam(self, codes: Sequence[int]) -> models.ServingBeam:
        request = models.BeamRequest(codes=[code.__index__() for code in codes], bits=None)
        return self._call(models.ServingBeam, "PUT", self._path("beam"), request)

    def report(self, *reports: Mapping[str, Any]) -> models.ReportReceipt:
        """Send reports in the form that the ZeroMQ feed takes."""
        body = [dict(report) for report in reports]
        return self._call(models.ReportReceipt, "POST", self._path("reports"), body)

    def groups(self) -> list[models.Group]:
        return self._call(list[models.Group], "GET", self._path("groups"))

    def group(self, name: str) -> models.Group:
        return self._call(models.Group, "GET", self._path("groups", name))

    def set_group(
        self,
        name: str,
        users: Sequence[str],
        *,
        method: models.Method = "auto",
        track: bool = False,
    ) -> models.Group:
        request = models.GroupRequest(users=_names(users), method=method, track=track)
        return self._call(models.Group, "PUT", self._path("groups", name), request)

    def delete_group(self, name: str) -> None:
        self._send("DELETE", self._path("groups", name))

    def activate(self, group: str) -> models.ServingBeam:
        """Put the group's last beam on the array, with no training."""
        return self._call(models.ServingBeam, "POST", self._path("groups", group, "activate"))

    def users(self) -> list[models.User]:
        return self._call(list[models.User], "GET", self._path("users"))

    def user(self, name: str) -> models.User:
        return self._call(models.User, "GET", self._path("users", name))

    def set_user(
        self, name: str, *, noise_dbm: float | None = None, offset_db: float = 0.0
    ) -> models.User:
        request = models.UserRequest(noise_dbm=noise_dbm, offset_db=offset_db)
        return self._call(models.User, "PUT", self._path("users", name), request)

    def delete_user(self, name: str) -> None:
        self._send("DELETE", self._path("users", name))

    def calibrate(self, request: models.CalibrationRequest) -> models.Calibration:
        return self._call(models.Calibration, "POST", self._path("calibration"), request)

    def calibration(self) -> models.Calibration:
        return self._call(models.Calibration, "GET", self._path("calibration"))

    def clear_calibration(self) -> None:
        self._send("DELETE", self._path("calibration"))

    def diagnose(self, user: models.Reference | None = None) -> models.Diagnosis:
        request = models.DiagnosisRequest(user=user)
        return self._call(models.Diagnosis, "POST", self._path("diagnosis"), request)

    def _path(self, *segments: str) -> str:
        if not all((self.name, *segments)):
            raise ValueError("a name cannot be empty")
        # Dots too, or the name ".." would climb the path.
        quoted = (quote(name, safe="").replace(".", "%2E") for name in (self.name, *segments))
        return "/v1/cells/" + "/".join(quoted)


@cache
def _adapter(answer: Any) -> TypeAdapter[Any]:
    return TypeAdapter(answer)


def _names(users: Sequence[str]) -> list[str]:
    return [users] if isinstance(users, str) else list(users)


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url if "://" in url else f"http://{url}")
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 2**16:
            return address
    except httpx.InvalidURL:
        pass
    raise ValueError(f"{url!r} is not a URL like {DEFAULT_URL}")


def _trust(verify: bool | str | Path) -> ssl.SSLContext | bool:
    if verify is False:
        return False
    try:
        return ssl.create_default_context(cafile=None if verify is True else verify)
    except OSError as error:
        raise ValueError(f"cannot read certificates from {verify}: {error.strerror}") from None


def _raise_for_problem(response: httpx.Response) -> None:
    if response.is_success:
        return
    try:
        problem = models.Problem.model_validate_json(response.read())
    except ValidationError:  # a proxy, or some other server
        title = response.reason_phrase
        detail = f"{response.url.netloc.decode()} answered {title!r}"
        problem = models.Problem(title=title, status=response.status_code, detail=detail)
    retry_after = response.headers.get("Retry-After", "")
    raise ServiceError(problem, float(retry_after) if retry_after.isdecimal() else None)
