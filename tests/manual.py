"""The manual's pages, for the tests that run their examples."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def page(name):
    path = ROOT / "README.md" if name == "README" else ROOT / "docs" / f"{name}.md"
    return path.read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(f"```{language}\n(.*?)```", page(name), re.DOTALL)
