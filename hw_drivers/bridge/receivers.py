"""Receivers that know nothing of sweeps, and so measure while one beam is held on air."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import zmq
from pydantic_core import to_json

from hw_drivers.array import Floats
from hw_drivers.bridge import gnuradio
from hw_drivers.bridge.endpoints import Endpoint
from hw_drivers.bridge.messages import MessageError, only_frame
from hw_drivers.bridge.settings import MeterSettings
from hw_drivers.bridge.sockets import OnDropped, Sockets
from hw_drivers.limits import MAX_DBM, MIN_DBM


@dataclass(frozen=True, slots=True)
class OnAir:
    sweep: int
    beam: int
    beams: int


class Receiver(Protocol):
    async def measure(self, on_air: OnAir) -> Mapping[str, float]:
        """Each user's power in dBm. The beam has settled, and stays until this returns."""


class Announcer:
    """Tells reporters which beam is on air, and holds it for them. They answer on the feed."""

    def __init__(
        self, sockets: Sockets, endpoint: Endpoint, dwell_ms: float, server_key: bytes | None
    ) -> None:
        self.connection = sockets.open(zmq.PUB, endpoint, server_key=server_key)
        self._dwell_ms = dwell_ms

    async def measure(self, on_air: OnAir) -> Mapping[str, float]:
        notice = {"sweep": on_air.sweep, "beam": on_air.beam, "beams": on_air.beams}
        self.connection.send(to_json(notice | {"dwell_ms": self._dwell_ms}))
        await asyncio.sleep(self._dwell_ms / 1000)
        return {}


class Meter:
    """A GNU Radio power meter. Its stream is read without pause, so no backlog builds up."""

    def __init__(self, sockets: Sockets, settings: MeterSettings, dropped: OnDropped) -> None:
        self._settings = settings
        self._dropped = dropped
        self._frames: asyncio.Queue[list[bytes]] | None = None  # only while measuring
        self._quiet = False
        self._gave_power = False
        kind = zmq.SUB if settings.socket == "sub" else zmq.PULL
        endpoint = Endpoint.parse(settings.endpoint, binds=False)
        self._connection = sockets.open(kind, endpoint, self._on_frames)

    async def measure(self, on_air: OnAir) -> Mapping[str, float]:
        settings = self._settings
        if self._quiet and on_air.beam:  # one wait a sweep is enough for a meter that is off
            return {}
        try:
            async with asyncio.timeout(settings.timeout_ms / 1000):
                return {settings.user: await self._average()}
        except TimeoutError:
            cause, detail = "silent_meter", self._why_silent()
            self._quiet = True
        except MessageError as error:
            cause, detail = error.cause, str(error)
        finally:
            self._frames = None
        self._dropped(cause, f"the meter of {settings.user} at {settings.endpoint}: {detail}")
        return {}

    async def _average(self) -> float:
        while not self._connection.read():  # noqa: ASYNC110 - the backlog goes a turn at a time
            await asyncio.sleep(0)
        self._frames = asyncio.Queue(maxsize=64)
        await self._frames.get()  # a batch that may have begun before the beam settled
        total, count = 0.0, 0
        while count < self._settings.samples:
            # A PUB sink with a key sends it as a frame of its own.
            milliwatts = self._milliwatts(only_frame((await self._frames.get())[-1:]))
            total, count = total + milliwatts.sum(), count + len(milliwatts)
        return float(10 * np.log10(max(total / count, 10 ** (MIN_DBM / 10))))

    def _milliwatts(self, frame: bytes) -> Floats:
        settings = self._settings
        values = gnuradio.read_frame(frame, settings.format, settings.field)
        # A true meter also scatters about zero when it happens to read 0 dB.
        if not self._gave_power and gnuradio.looks_like_samples(values):
            raise gnuradio.samples_error()
        self._gave_power |= len(values) % 2 == 1 or len(values) >= 16
        if settings.unit == "linear":
            if (values < 0).any():
                raise MessageError("mismatch", 'a linear power is never negative: set unit = "db"')
            with np.errstate(divide="ignore"):
                values = 10 * np.log10(values)
        dbm = values + settings.offset_db
        if (dbm > MAX_DBM).any():
            raise MessageError(
                "units", f"it reads {dbm.max():.6g} dBm: check its `unit` and its `offset_db`"
            )
        return np.asarray(10 ** (dbm / 10))

    def _on_frames(self, frames: list[bytes]) -> None:
        self._quiet = False
        if self._frames is not None and not self._frames.full():
            self._frames.put_nowait(frames)

    def _why_silent(self) -> str:
        if not self._connection.up:
            return f'{self._connection.trouble} (socket is "sub" for a PUB sink, "pull" for PUSH)'
        settings = self._settings
        return f"fewer than {settings.samples} values came in {settings.timeout_ms:g} ms"
