"""Settings files, however they were saved."""

import tomllib
from collections.abc import Set
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from hw_drivers.text import FileError, read_text

# The keys of these tables are names that the user chose, so their letter case matters.
_TABLES_OF_NAMES = ("cells", "meters", "options")


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, with the name of every setting in lower case."""

    def folded(value: Any, names: bool = False) -> Any:
        if isinstance(value, list):
            return [folded(item) for item in value]
        if not isinstance(value, dict):
            return value
        table = {}
        for written, item in value.items():
            key = written if names else written.lower()
            if key in table:
                raise FileError(path, None, f"the key {key!r} is set twice")
            table[key] = folded(item, not names and key in _TABLES_OF_NAMES)
        return table

    try:
        return dict(folded(tomllib.loads(read_text(path))))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(path, None, f"not valid TOML: {error}") from None


def anchor_paths(settings: BaseModel, folder: Path, except_for: Set[str] = frozenset()) -> None:
    """Make every path in the settings relative to the folder of the file that named it."""

    def anchored(value: Any) -> Any:
        if isinstance(value, Path):
            return folder / value.expanduser()
        if isinstance(value, BaseModel):
            anchor_paths(value, folder)
        elif isinstance(value, list | tuple):
            return type(value)(map(anchored, value))
        elif isinstance(value, dict):
            return {key: anchored(item) for key, item in value.items()}
        return value

    for name in settings.model_fields_set - except_for:
        settings.__dict__[name] = anchored(settings.__dict__[name])
