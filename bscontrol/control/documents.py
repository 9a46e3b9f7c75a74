"""What a plan returns, as the documents that callers see."""

from typing import Any

import numpy as np

from bscontrol.models import ArrayInfo, Beam, Design, DesignedUser
from bscontrol.plans.plan import Outcome, TaskError, UserOutcome
from hw_drivers.array import Array, Codes, Complexes


def rounded(value: float | None) -> float | None:
    return None if value is None else round(float(value), 2)


def pairs(values: Complexes) -> list[list[float]]:
    return list(np.stack([values.real, values.imag], axis=-1).tolist())


def complexes(values: list[list[float]]) -> Complexes:
    return np.array(values, np.float64).reshape(-1, 2).view(np.complex128).ravel()


def array_info(array: Array) -> ArrayInfo:
    return ArrayInfo(
        elements=array.elements, bits=array.bits, spacing=array.spacing, rows=array.rows
    )


def array_of(info: ArrayInfo) -> Array:
    return Array(info.elements, info.bits, info.spacing, info.rows)


def beam(array: Array, codes: Codes, slot: int | None = None) -> Beam:
    return Beam(bits=array.bits, codes=codes.tolist(), slot=slot)


def user_fields(user: UserOutcome) -> dict[str, Any]:
    """The fields of a RoundUser."""
    return {
        "id": user.id,
        "status": user.status,
        "reason": user.reason,
        "angle_deg": rounded(user.angle_deg),
        "elevation_deg": rounded(user.elevation_deg),
        "path_snr_db": rounded(user.path_snr_db),
        "predicted_snr_db": rounded(user.predicted_snr_db),
        "measured_snr_db": rounded(user.measured_snr_db),
        "cost_db": rounded(user.cost_db),
        "warning": user.warning,
    }


def why_nobody(outcome: Outcome) -> str:
    if not outcome.users:
        return "nobody reported; check that the reporters run and reach the feed"
    causes = [f"{user.id!r} is {user.status} ({user.reason})" for user in outcome.users[:5]]
    if len(outcome.users) > len(causes):
        causes.append(f"and {len(outcome.users) - len(causes)} more")
    return f"no user can be served: {'; '.join(causes)}"


def design(array: Array, outcome: Outcome) -> Design:
    if outcome.chosen is None:
        raise TaskError(why_nobody(outcome))
    users = [
        DesignedUser(
            **user_fields(user), channel=None if user.channel is None else pairs(user.channel)
        )
        for user in outcome.users
    ]
    return Design.model_validate(
        {
            "beam": beam(array, outcome.chosen.codes, outcome.chosen.slot),
            "method": outcome.chosen.method,
            "min_snr_db": rounded(outcome.chosen.min_snr_db),
            "bound_snr_db": rounded(outcome.bound_snr_db),
            "limiting_user": outcome.limiting_user,
            "users": users,
        }
    )
