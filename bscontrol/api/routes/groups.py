"""Groups of users."""

from fastapi import Response

from bscontrol.api.answers import in_pieces
from bscontrol.api.parameters import Condition, GroupName, NamedCell, tagged
from bscontrol.api.routes import new_router
from bscontrol.models import Group, GroupRequest

router = new_router("groups", "/v1/cells/{cell}/groups")


@router.get("", response_model=list[Group])
async def list_groups(cell: NamedCell) -> Response:
    groups = cell.roster.groups
    await cell.provide_beams(groups)
    return in_pieces(cell.group(name) for name in sorted(groups) if name in groups)


@router.get("/{group:text}")
async def get_group(cell: NamedCell, group: GroupName, response: Response) -> Group:
    await cell.provide_beams([group])
    return tagged(response, cell.group(group))


@router.put("/{group:text}")
async def put_group(
    cell: NamedCell, group: GroupName, body: GroupRequest, condition: Condition, response: Response
) -> Group:
    """Create or replace a group. With `track`, its beam is kept on its users."""
    return tagged(response, await cell.put_group(group, body, condition))


@router.delete("/{group:text}", status_code=204)
async def delete_group(cell: NamedCell, group: GroupName, condition: Condition) -> None:
    """If the group's beam is on the array, it stays there."""
    await cell.delete_group(group, condition)
