"""Settings files, however they were saved."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from hw_drivers.files.text import FileError, read_text


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, with the name of every setting in lower case.

    What the user chose keeps its case: the names of `cells`, and all of an adapter's `options`.
    """

    def folded(value: Any) -> Any:
        if isinstance(value, list):
            return [folded(item) for item in value]
        if not isinstance(value, dict):
            return value
        table = {}
        for written, item in value.items():
            key = written.lower()
            if key in table:
                raise FileError(path, None, f"the key {key!r} is set twice")
            if key == "cells" and isinstance(item, dict):
                table[key] = {name: folded(cell) for name, cell in item.items()}
            else:
                table[key] = item if key == "options" else folded(item)
        return table

    try:
        return dict(folded(tomllib.loads(read_text(path))))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(path, None, f"not valid TOML: {error}") from None


def merged(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Tables are merged key by key. Any other value is replaced."""
    result = dict(base)
    for key, value in overrides.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both_tables else value
    return result


def anchor_paths(settings: BaseModel, folder: Path, overrides: Mapping[str, Any]) -> None:
    """Make the paths that a file gave start from its folder. Those in `overrides` do not."""

    def anchored(value: Any, override: Any = None) -> Any:
        if override is not None and not isinstance(override, dict):
            return value.expanduser() if isinstance(value, Path) else value
        inner = override or {}
        if isinstance(value, Path):
            return folder / value.expanduser()
        if isinstance(value, BaseModel):
            anchor_paths(value, folder, inner)
        elif isinstance(value, list | tuple):
            return type(value)(map(anchored, value))
        elif isinstance(value, dict):
            return {key: anchored(item, inner.get(key)) for key, item in value.items()}
        return value

    for name in settings.model_fields_set:
        settings.__dict__[name] = anchored(settings.__dict__[name], overrides.get(name))
