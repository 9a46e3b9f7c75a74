"""How findings are worded."""

from collections.abc import Sequence

from bscontrol.models import Finding


def ok(check: str, detail: str) -> Finding:
    return Finding(check=check, status="ok", detail=detail)


def skipped(check: str, detail: str) -> Finding:
    return Finding(check=check, status="skipped", detail=detail)


def problem(check: str, detail: str, remedy: str) -> Finding:
    return Finding(check=check, status="problem", detail=detail, remedy=remedy)


def some(names: Sequence[str], shown: int = 4) -> str:
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more
