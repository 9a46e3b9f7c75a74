"""One member of a group at a time, so that callers need not send each other's."""

import re
from urllib.parse import unquote

from fastapi import Response
from fastapi.routing import APIRoute
from starlette.routing import Match
from starlette.types import Scope

from bscontrol.api.parameters import Condition, GroupName, NamedCell, UserName, tagged
from bscontrol.api.routes import new_router
from bscontrol.models import Group

_AS_SENT = re.compile(rb"/v1/cells/[^/]+/groups/(.*?)/users/(.*)")


class _MemberRoute(APIRoute):
    """Splits the path before it is decoded, since a name may hold an encoded `/users/`."""

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        match, found = super().matches(scope)
        if match is Match.NONE or not (names := _AS_SENT.fullmatch(scope["raw_path"])):
            return Match.NONE, {}
        found["path_params"].update(group=unquote(names[1]), user=unquote(names[2]))
        return match, found


router = new_router("groups", "/v1/cells/{cell}/groups/{group:text}/users", _MemberRoute)


@router.put("/{user:text}")
async def join_group(
    cell: NamedCell, group: GroupName, user: UserName, condition: Condition, response: Response
) -> Group:
    """Add a member at the end of the list. One who is there already stays in place."""
    return tagged(response, await cell.join(group, user, condition))


@router.delete("/{user:text}")
async def leave_group(
    cell: NamedCell, group: GroupName, user: UserName, condition: Condition, response: Response
) -> Group:
    """Take a member out. The last one cannot leave: delete the group."""
    return tagged(response, await cell.leave(group, user, condition))
