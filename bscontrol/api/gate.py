"""Lets costly requests through a few at a time."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from bscontrol.control.errors import QueueFullError


class Gate:
    def __init__(self, what: str, *, width: int, length: int) -> None:
        """`width` requests pass at once, and `length` more may wait."""
        self._refusal = f"{length} {what} already wait; send fewer at once"
        self._turns = asyncio.Semaphore(width)
        self._places = width + length

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        if not self._places:
            raise QueueFullError(self._refusal)
        self._places -= 1
        try:
            async with self._turns:
                yield
        finally:
            self._places += 1
