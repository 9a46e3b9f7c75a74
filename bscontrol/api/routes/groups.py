from fastapi import APIRouter

from bscontrol.api.parameters import GroupName, NamedCell
from bscontrol.models import Group, GroupRequest, ServingBeam

router = APIRouter(prefix="/v1/cells/{cell}/groups", tags=["groups"])


@router.get("")
async def list_groups(cell: NamedCell) -> list[Group]:
    return [cell.group(name) for name in sorted(cell.roster.groups)]


@router.post("/{group:path}/activate")
async def activate_group(cell: NamedCell, group: GroupName) -> ServingBeam:
    """Apply the group's last beam: one board command, and no training."""
    return await cell.activate(group)


@router.get("/{group:path}")
async def get_group(cell: NamedCell, group: GroupName) -> Group:
    return cell.group(group)


@router.put("/{group:path}")
async def put_group(cell: NamedCell, group: GroupName, body: GroupRequest) -> Group:
    """Create or replace a group. With `track`, it is followed while its beam is on the array."""
    return await cell.put_group(group, body)


@router.delete("/{group:path}", status_code=204)
async def delete_group(cell: NamedCell, group: GroupName) -> None:
    """If the group's beam is on the array, it stays there."""
    await cell.delete_group(group)
