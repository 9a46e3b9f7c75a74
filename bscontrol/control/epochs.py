"""A fencing cell's epoch, which is higher each time that the service starts."""

import logging
import time

from pydantic import RootModel

from bscontrol.store.database import Key
from bscontrol.store.store import StorageError, Store

log = logging.getLogger(__name__)


async def next_epoch(cell: str, store: Store) -> int:
    """The clock sees to it if the file is lost, and the file does if the clock is set back.

    It never runs ahead of the clock by itself, or a successor with no file would stay below it.
    """
    last = store.loaded(cell, "epoch", RootModel[int]).get("")
    epoch = max(time.time_ns() // 1000, last.root + 1 if last else 0)
    try:
        await store.commit({Key(cell, "epoch"): RootModel[int](epoch)})
    except StorageError as error:  # beams are served in spite of a full disk
        log.warning("epoch not stored", extra={"cell": cell, "detail": str(error)})
    return epoch
