"""Moving and blocking simulated users."""

from fastapi import Response

from bscontrol.api.answers import in_pieces
from bscontrol.api.parameters import NamedCell, UserName
from bscontrol.api.routes import new_router
from bscontrol.control.cell import Cell
from bscontrol.control.errors import NotFoundError
from bscontrol.models import SimUser, SimUserRequest
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.scene import Scene

router = new_router("simulator", "/v1/cells/{cell}/sim/users")


@router.get("", response_model=list[SimUser])
async def list_simulated_users(cell: NamedCell) -> Response:
    """Where the simulated users really are."""
    scene = _scene(cell)
    return in_pieces(_describe(scene, user) for user in scene.users)


@router.patch("/{user:text}")
async def change_simulated_user(cell: NamedCell, user: UserName, body: SimUserRequest) -> SimUser:
    """Move a simulated user, or block its main path."""
    scene = _scene(cell)
    if user not in scene.users:
        raise NotFoundError(f"cell {cell.name} simulates no user {user!r}; GET lists its users")
    if body.angle_deg is not None:
        scene.move(user, body.angle_deg)
    if body.blocked is not None:
        scene.block(user, body.blocked)
    return _describe(scene, user)


def _scene(cell: Cell) -> Scene:
    if not isinstance(cell.driver, SimDriver):
        raise NotFoundError(f'cell {cell.name} is not simulated; this needs driver = "sim"')
    return cell.driver.scene


def _describe(scene: Scene, user: str) -> SimUser:
    angle_deg = round(scene.angle_deg(user), 2)
    return SimUser(id=user, angle_deg=angle_deg, blocked=scene.is_blocked(user))
