"""How findings are worded."""

from collections.abc import Sequence

from bscontrol.models import Finding

_NAMES_SHOWN = 4


def ok(check: str, detail: str) -> Finding:
    return Finding(check=check, status="ok", detail=detail)


def skipped(check: str, detail: str) -> Finding:
    return Finding(check=check, status="skipped", detail=detail)


def problem(check: str, detail: str, remedy: str) -> Finding:
    return Finding(check=check, status="problem", detail=detail, remedy=remedy)


def some(users: Sequence[str]) -> str:
    more = f" and {len(users) - _NAMES_SHOWN} more" if len(users) > _NAMES_SHOWN else ""
    return ", ".join(users[:_NAMES_SHOWN]) + more
