"""The history of rounds."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import Depends, Path, Query, Request, Response

from bscontrol.api.answers import in_pieces, letting_go
from bscontrol.api.parameters import LARGEST_ID, NamedCell
from bscontrol.api.routes import new_router
from bscontrol.models import Name, RoundPage, RoundRecord
from bscontrol.offline import records

router = new_router("rounds", "/v1/cells/{cell}/rounds")


async def _few_at_a_time(request: Request) -> AsyncIterator[None]:
    """What is read from storage, up to 100 MB, stays in memory until the answer has been sent."""
    async with request.app.state.history.turn():
        yield


@router.get("", response_model=RoundPage, dependencies=[Depends(_few_at_a_time)])
async def list_rounds(
    cell: NamedCell,
    limit: Annotated[int, Query(ge=1, le=200)] = 50,
    before: Annotated[int, Query(ge=1, le=LARGEST_ID, description="A round's id.")] = LARGEST_ID,
    group: Annotated[Name | None, Query(description="Only this group's.")] = None,
) -> Response:
    """Recorded rounds, newest first."""
    page = await cell.rounds(before, limit, group)
    return in_pieces(dict(page) | {"rounds": letting_go(page.rounds)})


@router.get("/{id}", response_model=RoundRecord, dependencies=[Depends(_few_at_a_time)])
async def get_round(
    cell: NamedCell, round_id: Annotated[int, Path(alias="id", ge=1, le=LARGEST_ID, examples=[1])]
) -> Response:
    """One round with its probes and reports."""
    return in_pieces(records.describe(*await cell.record(round_id)))
