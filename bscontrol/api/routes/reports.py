import asyncio

from fastapi import APIRouter, Request
from pydantic_core import from_json

from bscontrol.api.parameters import NamedCell
from bscontrol.control.errors import InvalidRequestError
from bscontrol.models import ReportReceipt
from hw_drivers.bridge.messages import MessageError, ReportMessage, parse_report
from hw_drivers.limits import MAX_PROBES

router = APIRouter(tags=["rounds"])

_MAX_REPORTS = MAX_PROBES
_REPORTS_PER_TURN = 32
_REPORT = ReportMessage.model_json_schema()
_SCHEMA = {"anyOf": [_REPORT, {"type": "array", "items": _REPORT, "maxItems": _MAX_REPORTS}]}
_BODY = {"schema": _SCHEMA, "example": _REPORT["examples"][0]}


# The body is read here rather than by FastAPI, so that one bad report does not cost the others.
@router.post(
    "/v1/cells/{cell}/reports",
    status_code=202,
    openapi_extra={"requestBody": {"required": True, "content": {"application/json": _BODY}}},
)
async def post_reports(cell: NamedCell, request: Request) -> ReportReceipt:
    """One report or a list of them, as on the ZeroMQ feed.

    Bad and late reports are dropped and counted. The answer is 422 if every one is malformed.
    """
    try:
        decoded = from_json(await request.body())
    except ValueError as error:
        cause = cell.inbox.drop("malformed", f"the body is not valid JSON: {error}")
        raise InvalidRequestError(cause) from None
    messages = decoded if isinstance(decoded, list) else [decoded]
    if len(messages) > _MAX_REPORTS:
        cause = cell.inbox.drop("oversized", f"send at most {_MAX_REPORTS} reports at once")
        raise InvalidRequestError(cause)

    problems, malformed = [], 0
    for count, message in enumerate(messages, 1):
        try:
            problem = cell.inbox.take(parse_report(message))
        except MessageError as error:
            problem = cell.inbox.drop(error.cause, str(error))
            malformed += 1
        if problem is not None:
            problems.append(f"report {count}: {problem}")
        if count % _REPORTS_PER_TURN == 0:
            await asyncio.sleep(0)
    if messages and malformed == len(messages):
        raise InvalidRequestError("; ".join(problems[:5]))
    accepted = len(messages) - len(problems)
    return ReportReceipt(accepted=accepted, dropped=len(problems), problems=problems[:5])
