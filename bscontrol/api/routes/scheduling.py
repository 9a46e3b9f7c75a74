"""The two calls that a scheduler times."""

from fastapi import Request

from bscontrol.api.direct import DirectRoute
from bscontrol.api.parameters import CellName, GroupName, site_of
from bscontrol.api.retries import RepeatableRoute
from bscontrol.api.routes import new_router
from bscontrol.models import Round, RoundRequest, ServingBeam


class _Route(RepeatableRoute, DirectRoute):
    pass


router = new_router("scheduling", "/v1/cells/{cell}", _Route)


@router.post("/rounds")
async def train(request: Request, cell: CellName, body: RoundRequest | None = None) -> Round:
    """Sweep, estimate, design, check over the air, and apply.

    Name `users` or a `group` where speed matters: a round for whoever reports has to wait out the
    report timeout of a real board. If nobody can be served, the answer is 409 and holds the round.
    """
    return await site_of(request).cell(cell).train(body or RoundRequest())


@router.post("/groups/{group:text}/activate")
async def activate_group(request: Request, cell: CellName, group: GroupName) -> ServingBeam:
    """Apply the group's last beam: one board command, ahead of any training."""
    return await site_of(request).cell(cell).activate(group)
