"""A cell's calibration: what is stored, what the methods use, and when it stops being trusted."""

from datetime import UTC, datetime

import numpy as np

from bscontrol.models import Calibration
from bscontrol.plans.calibration import ElementErrors
from bscontrol.store.database import Key
from bscontrol.store.store import Store
from hw_drivers.array import Array, Complexes

_DEAD_DB = -60.0


class Calibrations:
    def __init__(self, cell: str, store: Store) -> None:
        self._key = Key(cell, "calibration")
        self._store = store
        self._kept: Calibration | None = None
        self._response: Complexes | None = None
        self._use(store.loaded(cell, "calibration", Calibration).get(""))

    def current(self, boot: str | None) -> Calibration | None:
        """A stale calibration stays in use: most boards come back with the offsets they had."""
        if self._kept is None or boot in (None, self._kept.boot):
            return self._kept
        return self._kept.model_copy(update={"stale": True})

    def response(self, array: Array) -> Complexes | None:
        fits = self._response is not None and len(self._response) == array.elements
        return self._response if fits else None

    async def replace(self, calibration: Calibration | None) -> None:
        await self._store.commit({self._key: calibration})
        self._use(calibration)

    def mark_stale(self) -> None:
        if self._kept is not None and not self._kept.stale:
            self._kept = self._kept.model_copy(update={"stale": True})
            self._store.save(self._key, self._kept)

    def _use(self, calibration: Calibration | None) -> None:
        self._kept = calibration
        self._response = None if calibration is None else _response(calibration)


def describe(errors: ElementErrors, probes: int, boot: str) -> Calibration:
    gains = np.maximum(np.abs(errors.response), 10 ** (_DEAD_DB / 20))
    return Calibration(
        offsets_deg=np.angle(errors.response, deg=True).round(2).tolist(),
        gains_db=(20 * np.log10(gains)).round(2).tolist(),
        dead_elements=[int(element) for element in errors.dead],
        uncertainty_deg=round(errors.uncertainty_deg, 2),
        users=list(errors.users),
        probes=probes,
        measured_at=datetime.now(UTC),
        boot=boot,
    )


def _response(calibration: Calibration) -> Complexes:
    gains = 10 ** (np.array(calibration.gains_db) / 20)
    response: Complexes = gains * np.exp(1j * np.radians(calibration.offsets_deg))
    response[calibration.dead_elements] = 0
    response.flags.writeable = False
    return response
