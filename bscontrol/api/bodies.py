"""Decodes bodies of several megabytes without holding up the event loop.

A thread alone would not do, because a decoder written in C keeps the GIL to its end. So it calls
back into Python at every number, and what it can meet between two numbers is bounded.
"""

import asyncio
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pydantic_core import from_json

from bscontrol.control.errors import InvalidRequestError

T = TypeVar("T")

SMALL_BYTES = 64 * 1024
# Of lists, objects, fields and quotes. The channels of 256 users on 1,024 elements have 265,000.
MAX_PARTS = 400_000


class NotJsonError(ValueError):
    pass


class Decoder:
    """Takes large bodies one at a time, as each swells to twenty times its size."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "decoder")

    async def decode(self, body: bytes, digest: Callable[[object], T]) -> T:
        """What `digest` makes of the decoded body."""
        if len(body) <= SMALL_BYTES:
            return digest(_decode(body, from_json))
        job = self._thread.submit(lambda: digest(_decode(body, _in_steps)))
        return await asyncio.wrap_future(job)


def count_marks(text: bytes, marks: bytes) -> int:
    return sum(text.count(mark) for mark in marks)


def _decode(body: bytes, decoder: Callable[[bytes], object]) -> object:
    try:
        return decoder(body.removeprefix(b"\xef\xbb\xbf"))
    except InvalidRequestError:
        raise
    except (ValueError, RecursionError) as error:
        raise NotJsonError(f"the body is not valid JSON: {error}") from None


def _in_steps(body: bytes) -> object:
    if count_marks(body, b'[{:"') > MAX_PARTS:
        raise InvalidRequestError(
            f"the body has more than {MAX_PARTS} brackets, colons and quotes; send less at once"
        )
    return json.loads(body, parse_int=lambda text: int(text), parse_float=lambda text: float(text))
