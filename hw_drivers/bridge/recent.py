"""A bounded memory of what was used last."""

from collections import OrderedDict
from typing import Generic, TypeVar

ValueT = TypeVar("ValueT")


class Recent(Generic[ValueT]):
    """Past its capacity, the entries that have gone unused for longest are forgotten."""

    def __init__(self, capacity: int) -> None:
        self._room = capacity
        self._entries: OrderedDict[str, tuple[ValueT, int]] = OrderedDict()

    def get(self, key: str) -> ValueT | None:
        if key not in self._entries:
            return None
        self._entries.move_to_end(key)
        return self._entries[key][0]

    def keep(self, key: str, value: ValueT, size: int = 1) -> None:
        self.forget(key)
        self._entries[key] = value, size
        self._room -= size
        while self._room < 0:
            self.forget(next(iter(self._entries)))

    def forget(self, key: str) -> None:
        if key in self._entries:
            self._room += self._entries.pop(key)[1]
