"""Entity tags, so that two callers who change the same settings do not undo each other."""

from hashlib import sha256
from typing import NamedTuple

from pydantic import BaseModel

from bscontrol.control.errors import ChangedMeanwhileError


def tag_of(settings: BaseModel) -> str:
    """Of the content, so it outlasts a restart and needs no storage."""
    return f'"{sha256(settings.model_dump_json().encode()).hexdigest()[:20]}"'


class Precondition(NamedTuple):
    """The values of If-Match and If-None-Match: `*`, or tags with commas between."""

    match: str | None = None
    none_match: str | None = None

    def check(self, what: str, current: BaseModel | None) -> None:
        if self.match is not None and not _names(self.match, current):
            state = "does not exist" if current is None else "has changed since that ETag"
            raise ChangedMeanwhileError(f"{what} {state}; read it again, and repeat the change")
        if self.none_match is not None and _names(self.none_match, current):
            raise ChangedMeanwhileError(f"{what} exists already; read it, and send If-Match")


ALWAYS = Precondition()


def _names(tags: str, current: BaseModel | None) -> bool:
    given = {tag.strip().strip('"') for tag in tags.split(",")}  # a shell often eats the quotes
    return current is not None and not given.isdisjoint(("*", tag_of(current).strip('"')))
