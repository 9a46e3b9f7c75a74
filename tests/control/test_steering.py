"""Slots below the radio, where a write can follow an unconfirmed command at once."""

from contextlib import suppress

import numpy as np
import pytest

from bscontrol.control.steering import SpareOnAir, WritableSlots
from bscontrol.plans.plan import Sweep
from bscontrol.store.database import Retention
from bscontrol.store.store import Store
from hw_drivers.driver import BoardTimeoutError
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from tests.hw_drivers.peers import opened, random_beams


class Unreliable:
    """Loses a command, or its reply. The simulator refuses any write to the slot on air."""

    def __init__(self, board, rng):
        self._board, self._rng = board, rng

    def __getattr__(self, name):
        async def command(*arguments):
            luck = self._rng.random()
            if luck > 0.1:
                await getattr(self._board, name)(*arguments)
            if luck < 0.2:
                raise BoardTimeoutError("no answer")

        return command


@pytest.mark.parametrize("slots", [2, 3, 8])
async def test_lost_commands_and_restarts_never_lead_to_a_write_on_air(tmp_path, slots):
    rng, pool = np.random.default_rng(slots), random_beams(20)
    async with opened(SimDriver(SimSettings(elements=4, slots=slots))) as (board, heard):
        for _ in range(25):  # runs of the service, on one boot of the board
            store = Store(tmp_path, Retention())
            await store.open()
            spare = SpareOnAir("lab", store)
            steering = WritableSlots(Unreliable(board, rng), heard.boards[0], list, spare)
            for _ in range(rng.integers(1, 12)):
                beams = pool[rng.integers(len(pool), size=steering.room(3))]
                with suppress(BoardTimeoutError):
                    if rng.random() < 0.5:
                        await steering.sweep(1, Sweep(beams, None, "search"), slice(0, len(beams)))
                    else:
                        await steering.apply(beams[-1], None)
                    np.testing.assert_array_equal(board.codes, beams[-1])
            await store.close()
