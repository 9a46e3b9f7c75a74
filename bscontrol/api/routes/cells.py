"""Cells and their serving beams."""

from fastapi import Request, Response

from bscontrol.api.answers import in_pieces
from bscontrol.api.parameters import NamedCell, site_of
from bscontrol.api.retries import RepeatableRoute
from bscontrol.api.routes import new_router
from bscontrol.models import BeamRequest, CellInfo, ServingBeam

router = new_router("cells", "/v1/cells")
repeatable = new_router("cells", "/v1/cells", RepeatableRoute)


@router.get("", response_model=list[CellInfo])
async def list_cells(request: Request) -> Response:
    return in_pieces(cell.info() for cell in site_of(request).cells.values())


@router.get("/{cell}")
async def get_cell(cell: NamedCell) -> CellInfo:
    """The array, its link, the users heard and the serving beam."""
    return cell.info()


@router.get("/{cell}/beam")
async def get_beam(cell: NamedCell) -> ServingBeam:
    """The serving beam, or 404 before there is one."""
    return cell.beam()


@router.delete("/{cell}/memory", status_code=204)
async def forget(cell: NamedCell) -> None:
    """Forget users' channels and the learnt array. Beams and a stored calibration stay."""
    await cell.forget()


@repeatable.put("/{cell}/beam")
async def set_beam(cell: NamedCell, body: BeamRequest) -> ServingBeam:
    """Latch a beam of your own. Tracking stops until a group is activated or trained."""
    return await cell.set_beam(body)


router.routes += repeatable.routes
