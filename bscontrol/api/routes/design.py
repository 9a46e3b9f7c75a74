"""Beams with no probes: from given data, or from what a cell knows."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from fastapi import HTTPException, Request, Response
from pydantic import ValidationError

from bscontrol.api.answers import in_pieces, letting_go
from bscontrol.api.bodies import Decoder
from bscontrol.api.parameters import CellName, site_of
from bscontrol.api.problems import NOT_DECLARED_JSON
from bscontrol.api.routes import new_router
from bscontrol.control.errors import InvalidRequestError
from bscontrol.models import CellDesign, CellDesignRequest, Design, DesignRequest
from bscontrol.offline.requests import prepare
from bscontrol.validation import describe_faults

router = new_router("design")

_BODY = {"schema": {"$ref": "#/components/schemas/DesignRequest"}}

_decoder = Decoder()
_thread = ThreadPoolExecutor(1, "design")


@router.post("/v1/cells/{cell}/design", response_model=CellDesign)
async def design_groups(request: Request, cell: CellName, body: CellDesignRequest) -> Response:
    """Beams for candidate groups, from what the cell knows: no probes, and no turn on the array.

    With no target a group has one slot. With one, it has as few as bring every user to it; if
    `max_slots` do not, they hold as many users as can be. `left_out` names the rest.
    """
    named = site_of(request).cell(cell)
    async with request.app.state.candidates[cell].turn():
        groups = await named.design(body)
    return in_pieces({"groups": letting_go(groups)})


# The body is read here rather than by FastAPI, which would decode and check it on the event loop.
@router.post(
    "/v1/design",
    response_model=Design,
    openapi_extra={"requestBody": {"required": True, "content": {"application/json": _BODY}}},
)
async def design_beam(request: Request) -> Response:
    """A beam from angles, channels or logged readings, with no hardware.

    With `target_snr_db`, the answer also splits the users into `slots`.
    """
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if not media_type.endswith(("/json", "+json")):
        raise HTTPException(415, NOT_DECLARED_JSON)
    job = await _decoder.decode(await request.body(), _job)
    async with request.app.state.designs.turn():
        await site_of(request).context.kernels.of_rounds.wait()
        design = await asyncio.wrap_future(_thread.submit(job))
    fields = {name: value for name, value in design if value is not None}
    return in_pieces(fields | {"users": letting_go(design.users)})


def _job(decoded: object) -> Callable[[], Design]:
    try:
        return prepare(DesignRequest.model_validate(decoded))
    except ValidationError as error:
        raise InvalidRequestError(describe_faults(error.errors(), "field")) from None
