"""What several routes take from a request."""

from typing import Annotated, TypeVar

from fastapi import Depends, Header, Path, Request, Response
from starlette.convertors import PathConvertor, register_url_convertor

from bscontrol.control.cell import Cell
from bscontrol.control.site import Site
from bscontrol.control.tags import Precondition
from bscontrol.models import Group, User
from hw_drivers.limits import MAX_NAME_LENGTH

TaggedT = TypeVar("TaggedT", Group, User)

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


async def _precondition(
    match: Annotated[
        str | None, Header(alias="If-Match", description="The ETag that you read, or else 412.")
    ] = None,
    none_match: Annotated[
        str | None, Header(alias="If-None-Match", description="`*`: only if there is none yet.")
    ] = None,
) -> Precondition:
    return Precondition(match, none_match)


Condition = Annotated[Precondition, Depends(_precondition)]


def tagged(response: Response, document: TaggedT) -> TaggedT:
    response.headers["ETag"] = document.etag or ""
    return document
