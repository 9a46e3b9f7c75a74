"""What both clients send and what they make of the answers. No I/O."""

import ssl
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import NoneType
from typing import Any, Generic, TypeVar, cast

import httpx
from pydantic import BaseModel, TypeAdapter, ValidationError

from bscontrol import models
from hw_drivers.bridge.endpoints import is_loopback

DEFAULT_URL = "http://127.0.0.1:8000"
_CONNECT_TIMEOUT_S = 5.0
_EVENT_SILENCE_S = 60.0  # the service sends a comment every ten seconds

AnswerT = TypeVar("AnswerT")
HttpT = TypeVar("HttpT", httpx.Client, httpx.AsyncClient)


class ClientError(OSError):
    """A call failed. Unless it is a ServiceError, it may or may not have taken effect."""


class ServiceError(ClientError):
    """The service answered with an error. `problem.round` holds a round that served nobody."""

    def __init__(self, problem: models.Problem, retry_after_s: float | None = None) -> None:
        super().__init__(f"{problem.detail} (HTTP {problem.status})")
        self.problem = problem
        self.status = problem.status
        self.retry_after_s = retry_after_s


@dataclass(frozen=True)
class Call(Generic[AnswerT]):
    """One request, and the type of its answer. A parameter or header that is None is not sent."""

    answer: type[AnswerT]
    verb: str
    path: str
    body: object = None
    query: Mapping[str, str | int | None] = field(default_factory=dict)
    headers: Mapping[str, str | None] = field(default_factory=dict)


class Endpoint(Generic[HttpT]):
    """A service, and the connections to it."""

    _kind: type[HttpT]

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
        self.url = str(address.copy_with(userinfo=b""))
        self._http: HttpT = self._kind(
            base_url=address,
            headers={"Authorization": f"Bearer {_header('a token', token)}"} if token else None,
            verify=_trust(verify),
            timeout=httpx.Timeout(timeout_s, connect=min(timeout_s, _CONNECT_TIMEOUT_S)),
            trust_env=not is_loopback(address.host),  # a proxy cannot reach this machine
        )

    def _request(self, call: Call[Any], **options: Any) -> httpx.Request:
        body = call.body
        if isinstance(body, BaseModel):
            body = body.model_dump(mode="json", exclude_none=True)
        query = {name: value for name, value in call.query.items() if value is not None}
        headers = {name: _header(name, v) for name, v in call.headers.items() if v is not None}
        return self._http.build_request(
            call.verb, call.path, json=body, params=query, headers=headers, **options
        )

    def _subscription(self, cell: str | None, after: int | None) -> httpx.Request:
        resume = {"Last-Event-ID": None if after is None else f"{after:d}"}
        call = Call(models.Event, "GET", "/v1/events", query={"cell": cell}, headers=resume)
        return self._request(call, timeout=httpx.Timeout(_CONNECT_TIMEOUT_S, read=_EVENT_SILENCE_S))

    def _answer(self, call: Call[AnswerT], response: httpx.Response) -> AnswerT:
        raise_for_problem(response)
        content = b"null" if call.answer is NoneType else response.content
        return _parse(self.url, call.answer, content)

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            hint = "" if "SSL" in str(error) else "; is `bscontrol serve` running there?"
            raise ClientError(f"cannot connect to {self.url} ({error}){hint}") from error
        except httpx.HTTPError as error:
            raise ClientError(
                f"no answer from {self.url}: {str(error) or type(error).__name__}"
            ) from error


class EventReader:
    """Not httpx's lines, which also break at the Unicode separators that a name may hold."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._pending = b""
        self._data: list[bytes] = []
        self._id: int | None = None

    def feed(self, chunk: bytes) -> Iterator[models.Event]:
        *lines, self._pending = (self._pending + chunk).split(b"\n")
        for line in lines:
            name, _, value = line.partition(b":")
            if name == b"data":
                self._data.append(value)
            elif name == b"id" and value.strip().isdigit():
                self._id = int(value)
            elif self._data and not line.strip():
                event = _parse(self._url, models.Event, b"\n".join(self._data))
                event.id, self._data = self._id, []
                yield event


def only_cell(cells: list[models.CellInfo]) -> str:
    if len(cells) != 1:
        names = ", ".join(repr(cell.name) for cell in cells)
        raise ValueError(f"name one of the service's cells: {names}")
    return cells[0].name


def raise_for_problem(response: httpx.Response) -> None:
    if response.is_success:
        return
    try:
        problem = models.Problem.model_validate_json(response.content)
    except ValidationError:  # a proxy, or some other server
        title = response.reason_phrase
        detail = f"{response.url.netloc.decode()} answered {title!r}"
        problem = models.Problem(title=title, status=response.status_code, detail=detail)
    retry_after = response.headers.get("Retry-After", "")
    raise ServiceError(problem, float(retry_after) if retry_after.isdecimal() else None)


def _parse(url: str, answer: type[AnswerT], content: bytes) -> AnswerT:
    try:
        parsed: AnswerT = _adapter(cast(Hashable, answer)).validate_json(content)
    except ValidationError:
        raise ClientError(f"{url} does not answer as this bscontrol would") from None
    return parsed


@cache
def _adapter(answer: Any) -> TypeAdapter[Any]:
    return TypeAdapter(answer)


def _header(name: str, value: str) -> str:
    if not (value and value.isascii() and value.isprintable() and value == value.strip()):
        raise ValueError(f"{name} is printable ASCII, with no space at either end")
    return value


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
