"""The users and groups of one cell. A change is on disk before it is in force."""

import asyncio
import time
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterable, Iterator, Mapping
from datetime import UTC, datetime
from weakref import WeakValueDictionary

from pydantic import BaseModel

from bscontrol.control.errors import ConflictError, NotFoundError
from bscontrol.control.tags import Precondition, tag_of
from bscontrol.models import Beam, GroupRequest, User, UserRequest
from bscontrol.store.database import Key
from bscontrol.store.store import Store
from hw_drivers.limits import MAX_CELL_USERS, MAX_GROUP_USERS, MAX_GROUPS


class GroupBeam(BaseModel):
    beam: Beam
    round: int | None
    users: list[str]  # for whom it was trained
    without: list[str] = []  # those of them who were out of reach


class Roster:
    def __init__(self, cell: str, store: Store) -> None:
        self._cell = cell
        self._store = store
        self._changing = asyncio.Lock()
        self._designing: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        # Replaced at each change, so that a measurement can keep those that it began with.
        self.settings: Mapping[str, UserRequest] = store.loaded(cell, "user", UserRequest)
        self.groups = store.loaded(cell, "group", GroupRequest)
        self._beams = store.loaded(cell, "group_beam", GroupBeam)
        self.heard: OrderedDict[str, float] = OrderedDict()
        self._mentions = Counter(self.settings.keys())
        for group in self.groups.values():
            self._mentions.update(group.users)

    def hear(self, user: str) -> None:
        """Note a reporter. In a flood of names, the one silent for longest is forgotten."""
        self.heard[user] = time.time()
        self.heard.move_to_end(user)
        if len(self.heard) > MAX_CELL_USERS:
            self.heard.popitem(last=False)

    def offsets_db(self, users: Iterable[str] | None) -> dict[str, float]:
        named = self.settings if users is None else self.settings.keys() & users
        return {user: offset for user in named if (offset := self.settings[user].offset_db)}

    def user(self, name: str) -> User:
        if not self._knows(name):
            raise NotFoundError(
                f"cell {self._cell} knows no user {name!r}; PUT its settings, or run a round"
            )
        heard, settings = self.heard.get(name), self.settings.get(name, UserRequest())
        return User(
            id=name,
            last_heard_at=None if heard is None else datetime.fromtimestamp(heard, UTC),
            etag=tag_of(settings),
            **settings.model_dump(),
        )

    def users(self) -> Iterator[User]:
        """One who is forgotten while this is being read is left out."""
        names = sorted(self._mentions.keys() | self.heard.keys())
        return (self.user(name) for name in names if self._knows(name))

    async def put_user(
        self, name: str, settings: UserRequest | None, condition: Precondition
    ) -> None:
        """Set a user's settings, or with None remove them."""
        async with self._changing:
            current = self.settings.get(name, UserRequest()) if self._knows(name) else None
            condition.check(f"user {name!r}", current)
            mentions = self._mentions_after(
                [name] if name in self.settings else [], [name] if settings else []
            )
            await self._store.commit({Key(self._cell, "user", name): settings})
            self._mentions = mentions
            others = {user: own for user, own in self.settings.items() if user != name}
            self.settings = others | {name: settings} if settings else others

    def group(self, name: str) -> GroupRequest:
        if name not in self.groups:
            raise NotFoundError(f"cell {self._cell} has no group {name!r}; create it with PUT")
        return self.groups[name]

    async def put_group(self, name: str, group: GroupRequest, condition: Precondition) -> None:
        async with self._changing:
            condition.check(f"group {name!r}", self.groups.get(name))
            if name not in self.groups and len(self.groups) >= MAX_GROUPS:
                raise ConflictError(f"a cell keeps at most {MAX_GROUPS} groups; delete one first")
            await self._keep_group(name, group)

    async def join(self, name: str, user: str, condition: Precondition) -> None:
        async with self._changing:
            group = self._group_if(name, condition)
            if user in group.users:
                return
            if len(group.users) >= MAX_GROUP_USERS:
                raise ConflictError(f"a group has at most {MAX_GROUP_USERS} users; start another")
            await self._keep_group(name, group.model_copy(update={"users": [*group.users, user]}))

    async def leave(self, name: str, user: str, condition: Precondition) -> None:
        async with self._changing:
            group = self._group_if(name, condition)
            if user not in group.users:
                raise NotFoundError(f"group {name!r} has no member {user!r}")
            if not (rest := [member for member in group.users if member != user]):
                raise ConflictError(f"{user!r} is the last member of {name!r}; delete the group")
            await self._keep_group(name, group.model_copy(update={"users": rest}))

    async def delete_group(self, name: str, condition: Precondition) -> None:
        async with self._changing:
            mentions = self._mentions_after(self._group_if(name, condition).users, [])
            beam_key = Key(self._cell, "group_beam", name)
            await self._store.commit({Key(self._cell, "group", name): None, beam_key: None})
            self._mentions = mentions
            del self.groups[name]
            self._beams.pop(name, None)

    def has_members(self, name: str, users: Collection[str]) -> bool:
        return name in self.groups and set(self.groups[name].users) == set(users)

    def beam(self, name: str) -> GroupBeam | None:
        """The group's last beam, unless its members have changed since."""
        trained = self._beams.get(name)
        return trained if trained and self.has_members(name, trained.users) else None

    def last_beam(self, name: str) -> GroupBeam | None:
        """Whoever it was for."""
        return self._beams.get(name)

    def beams(self) -> Iterator[Beam]:
        """The groups' beams, the latest trained first."""
        names = sorted(self._beams, key=lambda name: -(self._beams[name].round or 0))
        return (trained.beam for name in names if (trained := self.beam(name)))

    def designing(self, name: str) -> asyncio.Lock:
        """Held while the group is given a beam with no round, so that callers share the work."""
        return self._designing.setdefault(name, asyncio.Lock())

    def keep_beam(self, name: str, trained: GroupBeam) -> None:
        if self.has_members(name, trained.users):
            self._beams[name] = trained
            self._store.save(Key(self._cell, "group_beam", name), trained)

    def _group_if(self, name: str, condition: Precondition) -> GroupRequest:
        group = self.group(name)
        condition.check(f"group {name!r}", group)
        return group

    async def _keep_group(self, name: str, group: GroupRequest) -> None:
        old = self.groups.get(name)
        mentions = self._mentions_after(old.users if old else [], group.users)
        await self._store.commit({Key(self._cell, "group", name): group})
        self._mentions = mentions
        self.groups[name] = group

    def _knows(self, name: str) -> bool:
        return name in self._mentions or name in self.heard

    def _mentions_after(self, leaving: list[str], joining: list[str]) -> Counter[str]:
        mentions = self._mentions.copy()
        mentions.update(joining)
        mentions -= Counter(leaving)
        if len(mentions) > MAX_CELL_USERS:
            raise ConflictError(
                f"a cell knows at most {MAX_CELL_USERS} users, in groups or with settings; "
                "delete some first"
            )
        return mentions
