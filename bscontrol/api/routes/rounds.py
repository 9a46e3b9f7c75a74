import asyncio
from typing import Annotated

from fastapi import APIRouter, Path, Query, Response

from bscontrol.api.parameters import LARGEST_ID, NamedCell
from bscontrol.control import records
from bscontrol.models import Round, RoundPage, RoundRecord, RoundRequest

router = APIRouter(prefix="/v1/cells/{cell}/rounds", tags=["rounds"])


@router.post("")
async def train(cell: NamedCell, body: RoundRequest | None = None) -> Round:
    """Sweep, estimate, design, check over the air, and apply.

    Name `users` or a `group` where speed matters: a round for whoever reports has to wait out the
    report timeout of a real board. If nobody can be served, the answer is 409 and holds the round.
    """
    return await cell.train(body or RoundRequest())


@router.get("")
async def list_rounds(
    cell: NamedCell,
    limit: Annotated[int, Query(ge=1, le=200)] = 50,
    before: Annotated[int, Query(ge=1, le=LARGEST_ID, description="A round's id.")] = LARGEST_ID,
) -> RoundPage:
    """Recorded rounds, newest first."""
    return await cell.rounds(before, limit)


@router.get("/{id}", response_model=RoundRecord)
async def get_round(
    cell: NamedCell, round_id: Annotated[int, Path(alias="id", ge=1, le=LARGEST_ID, examples=[1])]
) -> Response:
    """One round with its probes and reports."""
    stored = await cell.record(round_id)
    body = await asyncio.to_thread(lambda: records.describe(*stored).model_dump_json())
    return Response(body, media_type="application/json")
