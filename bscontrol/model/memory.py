"""What a cell remembers of its users. No I/O.

An entry is never written to, so a plan on another thread may keep the ones that it was given.
"""

import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Literal, NamedTuple

from bscontrol.estimation.estimate import Estimate, Paths
from bscontrol.model.receiver import ReceiverModel
from bscontrol.model.slot_gains import SlotGains
from bscontrol.model.user import Known
from hw_drivers.array import Array, Complexes
from hw_drivers.limits import MAX_CELL_USERS, MAX_GROUP_USERS

MAX_BYTES = 64 * 2**20  # of channels: every user as one vector on the largest array

OUT_OF_REACH = "silent", "unreachable"
CONTRADICTED = "its latest readings contradict its remembered channel"
_NEW_NOISE = "its noise_dbm has changed since its channel was measured"
_RESTARTED = "the board has restarted since its channel was measured"
_DOUBTFUL = 0.25  # the least error of a channel from before a restart

Direction = tuple[float | None, float | None, float | None]  # angle, elevation, the path's SNR
NOWHERE: Direction = (None, None, None)


class Remembered(NamedTuple):
    status: Literal["served", "silent", "unreachable", "suspect"]
    reason: str | None
    estimate: Estimate | None  # unless the user is served, the last that was believed
    receiver: ReceiverModel
    seen_at: float  # seconds on the memory's clock, when readings last bore this out
    direction: Direction = NOWHERE
    speed: float | None = None  # beamwidths a second
    response: Complexes | None = None  # the one that the paths and the direction are of
    boot: str | None = None
    slot_gains: SlotGains | None = None  # on a fixed codebook, in place of `estimate`

    @property
    def believed_gains(self) -> SlotGains | None:
        return self.slot_gains if self.status == "served" else None

    @property
    def believed(self) -> Estimate | None:
        return self.estimate if self.status == "served" else None

    @property
    def in_doubt(self) -> bool:
        """Not by a round's verdict, so a round may well find the user."""
        return self.reason in (CONTRADICTED, _NEW_NOISE, _RESTARTED)

    @property
    def is_left_out(self) -> bool:
        """By a round's verdict."""
        return self.status != "served" and not self.in_doubt

    def contradicted(self) -> "Remembered":
        return self._replace(status="suspect", reason=CONTRADICTED)

    @property
    def nbytes(self) -> int:
        if self.slot_gains:
            return 2 * self.slot_gains.mean.nbytes
        return self.estimate.factor.nbytes if self.estimate else 0


class Memory:
    """When it is full, the user who was noted longest ago is forgotten."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.array: Array | None = None
        self.boot: str | None = None
        self.booted_at = clock()  # when that was first seen; earlier readings may be of another
        self.response: Complexes | None = None
        self.nbytes = 0
        self._users: OrderedDict[str, Remembered] = OrderedDict()

    def __len__(self) -> int:
        return len(self._users)

    def meet(self, array: Array, boot: str | None, response: Complexes | None) -> None:
        """The array as it is now. `boot` is None while the link is down."""
        if array != self.array:
            self.clear()
        if array != self.array or boot not in (None, self.boot):
            self.booted_at = self.clock()
        self.array, self.boot, self.response = array, boot or self.boot, response

    def clear(self) -> None:
        self._users.clear()
        self.nbytes = 0

    def get(self, user: str) -> Remembered | None:
        """With no more trust than the array as it is now allows."""
        entry = held = self._users.get(user)
        if entry and entry.believed_gains and entry.boot != self.boot:  # perhaps of other beams
            return entry._replace(status="suspect", reason=_RESTARTED)
        if entry is None or (estimate := entry.estimate) is None:
            return entry
        if entry.response is not self.response:
            estimate = estimate._replace(paths=None)
            entry = entry._replace(estimate=estimate, direction=NOWHERE, response=self.response)
        if entry.boot != self.boot:
            estimate = estimate._replace(error=max(estimate.error, _DOUBTFUL))
            entry = entry._replace(estimate=estimate, boot=self.boot)
            if entry.status == "served":
                entry = entry._replace(status="suspect", reason=_RESTARTED)
        if entry is not held:
            self._users[user] = entry
        return entry

    def put(self, user: str, entry: Remembered) -> None:
        if old := self._users.pop(user, None):
            self.nbytes -= old.nbytes
        if (estimate := entry.estimate) and estimate.factor.base is not None:
            # A view would keep a whole round's channels alive.
            paths = estimate.paths and Paths(estimate.paths.table.copy())
            entry = entry._replace(
                estimate=estimate._replace(factor=estimate.factor.copy(), paths=paths)
            )
        self._users[user] = entry
        self.nbytes += entry.nbytes
        while len(self._users) > MAX_CELL_USERS or self.nbytes > MAX_BYTES:
            self.nbytes -= self._users.popitem(last=False)[1].nbytes

    def discard_channel(self, user: str) -> None:
        """It is in units of a noise that the user no longer has. Tracking seeks the user again."""
        if (entry := self.get(user)) and (entry.estimate or entry.slot_gains):
            blank = Remembered("suspect", _NEW_NOISE, None, ReceiverModel(), entry.seen_at)
            self.put(user, entry._replace(estimate=None) if entry.status == "silent" else blank)

    def revise(self, old: Mapping[str, Remembered], new: Mapping[str, Remembered]) -> None:
        """Take `new` entries that were made from `old` ones, unless others have come meanwhile."""
        for user, entry in new.items():
            was, now = old.get(user), self.get(user)
            if now is was or (was and now and was.believed and now.believed is was.believed):
                self.put(user, entry)

    def age_ms(self, entry: Remembered) -> float:
        return round(1000 * (self.clock() - entry.seen_at), 1)

    def believed(self, users: Iterable[str]) -> dict[str, Estimate]:
        """The channels that a beam may be designed on, of those users who have one."""
        entries = self.entries(users).items()
        return {user: estimate for user, entry in entries if (estimate := entry.believed)}

    def slot_gains(self, users: Iterable[str]) -> dict[str, SlotGains]:
        """As `believed`, on a fixed codebook."""
        entries = self.entries(users).items()
        return {user: gains for user, entry in entries if (gains := entry.believed_gains)}

    def known(self, users: Iterable[str] | None) -> dict[str, Known]:
        """What a round may start from, and must verify. None: the users who were served last."""
        return {
            user: Known(entry.estimate, entry.receiver, self.age_ms(entry))
            for user, entry in self.entries(users).items()
            if entry.estimate and entry.reason != CONTRADICTED
        }

    def speeds(self, users: Iterable[str] | None) -> dict[str, float]:
        entries = self.entries(users).items()
        return {user: entry.speed for user, entry in entries if entry.speed is not None}

    def entries(self, users: Iterable[str] | None) -> dict[str, Remembered]:
        if users is None:
            latest = islice(reversed(self._users.items()), MAX_GROUP_USERS)
            users = sorted(user for user, entry in latest if entry.status == "served")
        return {user: entry for user in users if (entry := self.get(user))}
