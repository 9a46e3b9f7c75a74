"""How many more processes can compile at once, within the limits that a container sets."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_WORKER_BYTES = 400 << 20
_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def room_for_workers() -> int:
    """This process compiles too, so it counts as one."""
    room = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _own_groups():
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if quota := _limit(group, names):
                room = min(room, math.ceil(quota[0] / quota[1]))
        for name in ("memory.max", "memory.limit_in_bytes"):
            if memory := _limit(group, [name]):
                room = min(room, memory[0] // _WORKER_BYTES)
    return max(room - 1, 0)


def _own_groups() -> Iterator[Path]:
    """The control groups of either version that hold this process, and those above them."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            yield from (_GROUPS / controllers / group for group in (own, *own.parents))


def _limit(group: Path, names: list[str]) -> list[int] | None:
    """The numbers in these files. No limit is written as `max` or −1."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (group / name).read_text().split()]
        return numbers if min(numbers) > 0 else None
    return None
