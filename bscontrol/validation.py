"""Pydantic's validation errors as one line that says what to change. It never echoes a value."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

_SHOWN = 5
_LONGEST_STEP = 60
_UNION_MEMBER = re.compile(r"(list|literal)\[.*\]")  # a step that pydantic adds to a place


def describe_faults(faults: Sequence[Mapping[str, Any]], noun: str) -> str:
    """`noun` is what the reader calls a name in the input, such as "field" or "key"."""
    lines = [_describe(fault, noun) for fault in faults[:_SHOWN]]
    return "; ".join(lines + ["and more"] * (len(faults) > _SHOWN))


def _describe(fault: Mapping[str, Any], noun: str) -> str:
    unknown = fault["type"] == "extra_forbidden"
    written = (s for s in fault["loc"] if unknown or not _UNION_MEMBER.fullmatch(str(s)))
    steps = (f"[{s}]" if isinstance(s, int) else f".{s[:_LONGEST_STEP]}" for s in written)
    place = "".join(steps).removeprefix(".")
    if unknown:
        return f"{place}: unknown {noun}; remove it or check its spelling"
    text = str(fault["msg"]).removeprefix("Value error, ")
    return f"{place}: {text}" if place else text
