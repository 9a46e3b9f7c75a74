"""The optional libraries of the `lab` extra."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

HOW_TO_INSTALL = 'run pip install ".[lab]" in a checkout'


def installed(package: str) -> bool:
    return find_spec(package) is not None


def require(module: str) -> Any:
    """The module, or a ValueError that says how to get it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f"this needs {package}: {HOW_TO_INSTALL}") from None
