"""Quantities that settings and messages share, with their limits."""

from typing import Annotated

from pydantic import Field

from hw_drivers import limits

Name = Annotated[str, Field(min_length=1, max_length=limits.MAX_NAME_LENGTH)]
Dbm = Annotated[float, Field(ge=limits.MIN_DBM, le=limits.MAX_DBM)]
Elements = Annotated[int, Field(ge=limits.MIN_ELEMENTS, le=limits.MAX_ELEMENTS)]
Bits = Annotated[int, Field(ge=1, le=limits.MAX_BITS)]
Spacing = Annotated[float, Field(ge=0.01, le=100, description="In wavelengths.")]
