"""Reports over HTTP."""

import asyncio
import time

from fastapi import Request

from bscontrol.api.answers import letting_go
from bscontrol.api.bodies import Decoder, NotJsonError
from bscontrol.api.parameters import NamedCell
from bscontrol.api.routes import new_router
from bscontrol.control.errors import InvalidRequestError
from bscontrol.models import ReportReceipt
from hw_drivers.bridge.messages import MessageError, parse_report
from hw_drivers.limits import MAX_PROBES

router = new_router("rounds")

_MAX_REPORTS = MAX_PROBES
_TURN_S = 0.001
_REPORT = {"$ref": "#/components/schemas/ReportMessage"}
_SCHEMA = {"anyOf": [_REPORT, {"type": "array", "items": _REPORT, "maxItems": _MAX_REPORTS}]}
_BODY = {"schema": _SCHEMA}

_decoder = Decoder()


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
        messages = await _decoder.decode(await request.body(), _as_list)
    except (NotJsonError, InvalidRequestError) as error:
        cause = "malformed" if isinstance(error, NotJsonError) else "oversized"
        raise InvalidRequestError(cell.inbox.drop(cause, str(error))) from None

    sent, problems, malformed = len(messages), [], 0
    turn_began = time.perf_counter()
    for count, message in enumerate(letting_go(messages), 1):
        try:
            problem = cell.inbox.take(parse_report(message))
        except MessageError as error:
            problem = cell.inbox.drop(error.cause, str(error))
            malformed += 1
        if problem is not None:
            problems.append(f"report {count}: {problem}")
        if time.perf_counter() > turn_began + _TURN_S:
            await asyncio.sleep(0)
            turn_began = time.perf_counter()
    if sent and malformed == sent:
        raise InvalidRequestError("; ".join(problems[:5]))
    return ReportReceipt(
        accepted=sent - len(problems), dropped=len(problems), problems=problems[:5]
    )


def _as_list(decoded: object) -> list[object]:
    messages = decoded if isinstance(decoded, list) else [decoded]
    if len(messages) > _MAX_REPORTS:
        raise InvalidRequestError(f"send at most {_MAX_REPORTS} reports at once")
    return messages
