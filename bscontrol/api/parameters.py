"""What several routes take from a request."""

from typing import Annotated

from fastapi import Depends, Path, Request
from starlette.convertors import PathConvertor, register_url_convertor

from bscontrol.control.cell import Cell
from bscontrol.control.site import Site
from hw_drivers.limits import MAX_NAME_LENGTH

LARGEST_ID = 2**63 - 1

CellName = Annotated[str, Path(examples=["default"])]
GroupName = Annotated[str, Path(min_length=1, max_length=MAX_NAME_LENGTH, examples=["video"])]
UserName = Annotated[str, Path(min_length=1, max_length=MAX_NAME_LENGTH, examples=["ue-1"])]


class _AnyText(PathConvertor):
    regex = r"[\s\S]*"  # `path` stops at a line break, and so takes "a\n" for "a"


register_url_convertor("text", _AnyText())


def site_of(request: Request) -> Site:
    site: Site = request.app.state.site
    return site


async def _named_cell(request: Request, cell: CellName) -> Cell:
    return site_of(request).cell(cell)


NamedCell = Annotated[Cell, Depends(_named_cell)]
