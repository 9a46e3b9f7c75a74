"""A dataclass that is frozen for the type checker alone.

Freezing it at run time makes each instance five times as costly, and a round makes thirty.
"""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(kind: type[T]) -> type[T]:
    return dataclass(slots=True)(kind)
