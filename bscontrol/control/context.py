"""What the cells of one process have in common. None of it makes one cell wait for another."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from pydantic import RootModel

from bscontrol.control.compilation import Kernels
from bscontrol.control.events import Events
from bscontrol.control.metrics import Metrics
from bscontrol.store.database import Key
from bscontrol.store.store import Store

_SWEEPS_PER_RUN = 2**32


@dataclass
class Context:
    store: Store
    kernels: Kernels = field(default_factory=Kernels)
    events: Events = field(init=False)
    metrics: Metrics = field(default_factory=Metrics)
    sweep_ids: Iterator[int] = field(init=False)

    def __post_init__(self) -> None:
        # Ids must not repeat across restarts. The clock sees to that if the file is lost, and the
        # file does if the clock is set back, as it is at each boot of a host with no battery.
        reserved = self.store.loaded("", "sweep_ids", RootModel[int]).get("")
        first = max(time.time_ns() // 1000, reserved.root if reserved else 0)
        self.store.save(Key("", "sweep_ids"), RootModel[int](first + _SWEEPS_PER_RUN))
        self.sweep_ids = itertools.count(first)
        self.events = Events(first)
