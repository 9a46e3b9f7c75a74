from fastapi import APIRouter

from bscontrol.api.parameters import NamedCell, UserName
from bscontrol.models import User, UserRequest

router = APIRouter(prefix="/v1/cells/{cell}/users", tags=["users"])


@router.get("")
async def list_users(cell: NamedCell) -> list[User]:
    """Everyone who has settings, is in a group, or has been heard."""
    return cell.roster.users()


@router.get("/{user:path}")
async def get_user(cell: NamedCell, user: UserName) -> User:
    return cell.roster.user(user)


@router.put("/{user:path}")
async def put_user(cell: NamedCell, user: UserName, body: UserRequest) -> User:
    """Replace a user's settings. They shape every later design."""
    await cell.put_user(user, body)
    return cell.roster.user(user)


@router.delete("/{user:path}", status_code=204)
async def delete_user(cell: NamedCell, user: UserName) -> None:
    """Return a user to the cell's defaults."""
    await cell.put_user(user, None)
