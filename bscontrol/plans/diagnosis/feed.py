"""Whether reports come, whole and in dBm."""

import numpy as np

from bscontrol.estimation.samples import CAPPED, MISSING, Kinds
from bscontrol.model.readings import Readings
from bscontrol.models import Finding, Reference
from bscontrol.plans.diagnosis.wording import ok, problem, some
from bscontrol.plans.survey import Survey

_TOLERABLE_GAPS = 0.15  # up to here, rounds only take a few more probes
_PILE = 0.25  # of a sweep: fewer equal maxima may be one stored beam, sent again and again
_MOST_OVER_NOISE_DB = 60.0  # for a user's weakest beam
_TOP_RSRP_DBM = -44.0  # a handset lists only its best beams, so all may be this strong
_MOST_UNDER_NOISE_DB = 20.0  # for its strongest
_LINEAR_BELOW = 0.5  # a power in mW or W, read as dBm, is just over 0 on every beam


def check_reports(readings: Readings, reference: Reference | None) -> Finding:
    rows = zip(readings.users, readings.rssi_dbm, strict=True)
    heard = [user for user, row in rows if not np.isnan(row).all()]
    if not heard:
        return problem(
            "reports",
            "No user reported on the sweep.",
            "Start the reporters, and point them at the cell's feed with a socket that matches "
            "feed_socket. Each report must name the sweep that it measured, and arrive within "
            "report_timeout_ms.",
        )
    if reference is not None and reference.id not in heard:
        return problem(
            "reports",
            f"No report came from {reference.id}, only from {some(heard)}.",
            "Check that user's name and its reporter.",
        )
    return ok("reports", f"Heard {some(heard)}.")


def check_units(readings: Readings) -> Finding:
    remedy = (
        "Have the reporter send dBm; for a GNU Radio meter, set its unit and offset_db. Another "
        "dB scale will do if noise_dbm is given on the same scale."
    )
    for user, row, noise in zip(readings.users, readings.rssi_dbm, readings.noise_dbm, strict=True):
        if np.isnan(row).all():
            continue
        low, high = np.nanmin(row), np.nanmax(row)
        if 0 <= low < high < _LINEAR_BELOW:
            detail = (
                f"{user} reads {low:.2g} to {high:.2g}, which looks like linear power, not dBm."
            )
            return problem("units", detail, remedy)
        too_strong = low > max(noise + _MOST_OVER_NOISE_DB, _TOP_RSRP_DBM)
        if too_strong or high < noise - _MOST_UNDER_NOISE_DB:
            detail = (
                f"{user} reads {low:.0f} to {high:.0f}, which cannot be dBm over a noise floor "
                f"of {noise:.0f} dBm."
            )
            return problem("units", detail, remedy)
    return ok("units", "The readings are plausible as dBm.")


def saturation(readings: Readings, kinds: Kinds, pile: float = _PILE) -> Finding | None:
    """What one sweep shows: readings marked as at a ceiling, or so many that it must be one."""
    clipped = (kinds == CAPPED).mean(axis=1) > pile
    if readings.capped is not None:
        clipped |= readings.capped.any(axis=1)
    users = [readings.users[place] for place in np.flatnonzero(clipped)]
    return saturated(users) if users else None


def saturated(users: list[str]) -> Finding:
    return problem(
        "ceiling",
        f"The readings of {some(users)} pile up at a ceiling: the receiver saturates.",
        "Lower the receiver's gain, or add attenuation. Until then, rounds take such a reading "
        "as a lower limit, and cannot measure their beams.",
    )


def check_gaps(survey: Survey) -> Finding:
    """Over every sweep so far. Beams left out of a list of the best few are no gaps."""
    shares = (survey.samples.kinds == MISSING).mean(axis=1)
    lossy = [survey.names[place] for place in np.flatnonzero(shares > _TOLERABLE_GAPS)]
    if lossy:
        return problem(
            "gaps",
            f"Up to {shares.max():.0%} of the readings of {some(lossy)} are missing.",
            "Raise report_timeout_ms if they come late. A PUB socket drops what it cannot send: "
            "raise its high-water mark, or use PUSH. If it is the weak readings that are missing, "
            "have the reporter send its lowest level for them, and set floor_dbm to that.",
        )
    if survey.listed:
        return ok("gaps", f"Some reports list only the best {survey.listed} beams, which will do.")
    if shares.any():
        return ok("gaps", f"At most {shares.max():.1%} of a user's readings are missing.")
    return ok("gaps", "No reading is missing.")
