"""The part of a diagnosis that no sweep can show: the link, and reports that never got in."""

from bscontrol.models import Finding
from hw_drivers.array import Array
from hw_drivers.driver import BoardRefusedError, DriverError
from hw_drivers.fence import REPLACED

_REMEDIES = {
    "stale": "Reports must name the sweep that they measured, and arrive within the cell's "
    "report_timeout_ms; raise that if the reporters are slow.",
    "units": "Convert the readings to dBm in the reporter.",
}


def link_finding(state: Array | DriverError) -> Finding:
    if isinstance(state, Array):
        detail = f"The board answers, with {state.elements} elements of {state.bits} bits."
        return Finding(check="link", status="ok", detail=detail)
    remedy = "Start the board, and check the cell's command, command_timeout_ms and keys."
    if isinstance(state, BoardRefusedError):
        remedy = "See the board's own log."
    elif REPLACED in str(state):
        remedy = "Ask the controller that has the board now."
    return Finding(check="link", status="problem", detail=str(state), remedy=remedy)


def with_feed(findings: list[Finding], complaints: dict[str, str]) -> list[Finding]:
    """Dropped reports come first, as they explain the rest. They replace a check of their name."""
    feed = [
        Finding(
            check="units" if cause == "units" else "feed",
            status="problem",
            detail=f"A report was dropped: {detail}",
            remedy=_REMEDIES.get(cause, "Mend the reporter, or the cell's settings for its feed."),
        )
        for cause, detail in complaints.items()
    ]
    replaced = {finding.check for finding in feed}
    return feed + [finding for finding in findings if finding.check not in replaced]
