"""Every error as an RFC 9457 problem document."""

import json
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from bscontrol.api.bodies import NotJsonError
from bscontrol.api.verbs import allowed
from bscontrol.control import errors
from bscontrol.models import Problem
from bscontrol.plans.plan import TaskError
from bscontrol.store.store import StorageError
from bscontrol.validation import describe_faults
from hw_drivers.driver import BoardDownError, BoardTimeoutError, DriverError
from hw_drivers.sim.crowds import FixedUserError

MEDIA_TYPE = "application/problem+json"
NOT_DECLARED_JSON = "send the body as JSON, with the header Content-Type: application/json"

_STATUS: dict[type[Exception], int] = {
    NotJsonError: 400,
    ClientDisconnect: 400,
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    FixedUserError: 409,
    errors.ChangedMeanwhileError: 412,
    errors.InvalidRequestError: 422,
    TaskError: 422,
    errors.QueueFullError: 429,
    errors.NotNowError: 503,
    StorageError: 503,
    BoardDownError: 503,
    BoardTimeoutError: 504,
    DriverError: 502,
}
REFUSALS = tuple(_STATUS)


def problem(
    status: int, detail: str, headers: Mapping[str, str] | None = None, **members: Any
) -> Response:
    document = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, **members)
    body = document.model_dump(mode="json", exclude=None if members else {"round"})
    retry = {"Retry-After": "1"} if status in (429, 503) else {}
    return Response(json.dumps(body), status, {**retry, **(headers or {})}, MEDIA_TYPE)


def answer_with_problems(app: FastAPI) -> None:
    for kind in _STATUS:
        app.add_exception_handler(kind, refusal)
    app.exception_handler(RequestValidationError)(_invalid)
    app.exception_handler(HTTPException)(_http)
    app.add_exception_handler(Exception, _unexpected)


async def refusal(request: Request, error: Exception) -> Response:
    status = next(_STATUS[kind] for kind in type(error).__mro__ if kind in _STATUS)
    if isinstance(error, errors.NobodyServedError):
        return problem(status, str(error), round=error.round)
    if isinstance(error, DriverError):
        return problem(status, f"cell {request.path_params['cell']}: {error}")
    return problem(status, str(error))


async def _invalid(request: Request, error: RequestValidationError) -> Response:
    if isinstance(error.body, bytes):
        return problem(415, NOT_DECLARED_JSON)
    faults: Sequence[Any] = error.errors()
    if faults[0]["type"] == "json_invalid":
        cause, position = faults[0]["ctx"]["error"], faults[0]["loc"][-1]
        return problem(400, f"the body is not valid JSON: {cause} at character {position}")
    # A place starts with "body", "path" or "query", which only matters when nothing follows.
    placed = [{**fault, "loc": fault["loc"][1:] or fault["loc"]} for fault in faults[:10]]
    return problem(422, describe_faults(placed, "field"))


async def _http(request: Request, error: HTTPException) -> Response:
    hints = {
        400: "the body is not valid JSON; send UTF-8, with ordinary numbers and nesting",
        404: "there is no such route; /docs lists them",
        405: f"this route does not take {request.method}; its Allow header lists what it takes",
    }
    headers = {"Allow": allowed(request)} if error.status_code == 405 else error.headers
    return problem(error.status_code, hints.get(error.status_code, error.detail), headers)


async def _unexpected(request: Request, error: Exception) -> Response:
    return problem(500, "bscontrol has a fault; its log has the details")
