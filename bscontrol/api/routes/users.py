"""Users' settings."""

from fastapi import Response

from bscontrol.api.answers import in_pieces
from bscontrol.api.parameters import Condition, NamedCell, UserName, tagged
from bscontrol.api.routes import new_router
from bscontrol.models import User, UserRequest

router = new_router("users", "/v1/cells/{cell}/users")


@router.get("", response_model=list[User])
async def list_users(cell: NamedCell) -> Response:
    """Everyone who has settings, is in a group, or has been heard."""
    return in_pieces(cell.users())


@router.get("/{user:text}")
async def get_user(cell: NamedCell, user: UserName, response: Response) -> User:
    return tagged(response, cell.user(user))


@router.put("/{user:text}")
async def put_user(
    cell: NamedCell, user: UserName, body: UserRequest, condition: Condition, response: Response
) -> User:
    """Replace a user's settings. They shape every later design."""
    await cell.put_user(user, body, condition)
    return tagged(response, cell.user(user))


@router.delete("/{user:text}", status_code=204)
async def delete_user(cell: NamedCell, user: UserName, condition: Condition) -> None:
    """Return a user to the cell's defaults."""
    await cell.put_user(user, None, condition)
