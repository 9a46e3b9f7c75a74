"""JSON answers of any size, made a piece at a time so that the event loop keeps turning."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from typing import TypeVar

from fastapi import Response
from fastapi.responses import StreamingResponse
from pydantic_core import to_json

T = TypeVar("T")

_CHUNK_BYTES = 32 * 1024  # under a millisecond's work


def in_pieces(document: object) -> Response:
    """An iterator in the document is a list. It is read no faster than the caller takes it."""
    rest = pieces(document)
    first = _chunk(rest)
    if len(first) < _CHUNK_BYTES:
        return Response(first, media_type="application/json")
    return StreamingResponse(_chunks(first, rest), media_type="application/json")


def pieces(document: object) -> Iterator[bytes]:
    if isinstance(document, Iterator):
        yield b"["
        for index, item in enumerate(document):
            yield b"," if index else b""
            yield from pieces(item)
        yield b"]"
    elif isinstance(document, dict):
        yield b"{"
        for index, (name, value) in enumerate(document.items()):
            yield b"%s%s:" % (b"," if index else b"", to_json(name))
            yield from pieces(value)
        yield b"}"
    else:
        yield to_json(document, inf_nan_mode="null")


def letting_go(items: list[T]) -> Iterator[T]:
    """Empties the list as it goes, because freeing a million values at once is a stall too."""
    items.reverse()
    while items:
        yield items.pop()


def _chunk(rest: Iterator[bytes]) -> bytes:
    chunk = bytearray()
    for piece in rest:
        chunk += piece
        if len(chunk) >= _CHUNK_BYTES:
            break
    return bytes(chunk)


async def _chunks(chunk: bytes, rest: Iterator[bytes]) -> AsyncIterator[bytes]:
    while chunk:
        yield chunk
        await asyncio.sleep(0)
        chunk = _chunk(rest)
