"""Whether the array is laid out and wired as described, from its users' whole channels.

Reflections bend a channel away from a plane wave, but they are a few waves themselves, they differ
from user to user, and they move its amplitude as much as its phase. Offsets and a wrong order move
the phase alone. An irregular array gives no user a few waves, and all the same uneven gains.
"""

from typing import NamedTuple

import numpy as np

from bscontrol.estimation.offsets import share_gains, unevenness
from bscontrol.estimation.plane_waves import Waves, energy, split_waves
from bscontrol.model.user import User
from bscontrol.models import Finding, Reference
from bscontrol.plans.calibration import direction_of, same_direction
from bscontrol.plans.diagnosis.elements import is_one_vector
from bscontrol.plans.diagnosis.order import check_order
from bscontrol.plans.diagnosis.wording import ok, problem, skipped
from hw_drivers.array import Array, Complexes

_HARMLESS = 0.1  # of the channel's power: under half a dB
_PHASE_OVER_AMPLITUDE = 5.0
_DOMINANT_PATH = 0.6  # of the channel's power

# What each sign of (across, up) means, and what undoes it.
_MIRRORS = {
    (-1, -1): (
        "The phase sign is flipped, or the elements are in reverse order.",
        "Flip phase_sign (to -1, or back to 1) in the cell's wiring, or with --phase-sign on the "
        'bridge. Setting order = "reversed" does the same.',
    ),
    (-1, 1): (
        "Each row's elements are in reverse order, or the phase sign is flipped.",
        "List each row's channels the other way round in the wiring's order, or flip phase_sign.",
    ),
    (1, -1): (
        "The rows are in reverse order.",
        "List the rows the other way round in the wiring's order.",
    ),
}


class _Shape(NamedTuple):
    """How one user's channel departs from a plane wave."""

    channel: Complexes
    waves: Waves
    share: float  # of its power, in the strongest wave
    sparse: bool  # a few waves make it up
    bent: bool  # they do not, and it is the phases that are off


def check_geometry(
    array: Array, response: Complexes | None, users: list[User], reference: Reference | None
) -> list[Finding]:
    """The findings `geometry`, `order`, `direction` and `offsets`."""
    checks = "geometry", "order", "direction", "offsets"
    users = [user for user in users if is_one_vector(user)]
    shapes = {user.id: _shape(array, response, user) for user in users}
    every, known = list(shapes.values()), shapes.get(reference.id if reference else "")
    if not shapes:
        return [skipped(check, "It needs a stronger user, in clear sight.") for check in checks]

    channels = np.array([shape.channel for shape in every])
    errors = np.array([user.estimate.error for user in users])
    order = check_order(array, response, channels, errors)
    if order.status == "problem":
        return [order]
    share = max(shape.share for shape in every)
    plain = any(shape.sparse or shape.share > _DOMINANT_PATH for shape in every)
    count = sum(shape.bent for shape in every)
    bent = 2 * count >= len(every) or (count and not plain) or (known and known.bent)
    if not bent and not plain:
        by_chance = 2 * (np.log(array.elements) + 1.5) / array.elements  # of a random vector
        if known or share < by_chance or share_gains(channels):
            reason = "It has no meaning on an irregular array."
            return [_irregular(share), *(skipped(check, reason) for check in checks[1:])]
        reason = (
            f"No path carries over {share:.0%} of a user's signal: the array is irregular, or no "
            "user is in clear sight. Name one who is, as in --user ue-1@25."
        )
        return [skipped(check, reason) for check in checks]

    if bent:
        share = min(shape.share for shape in every if shape.bent)
        offsets = _offsets(share, response is not None)
        hidden = [skipped(check, "The offsets hide it.") for check in checks[:3]]
        if known and known.share > _DOMINANT_PATH and reference:
            hidden[2] = _direction(array, known.waves, known.share, reference)
        return [*hidden, offsets]
    if reference is None:
        direction = skipped("direction", "Needs a user at a known angle, as in --user ue-1@25.")
    elif known is None:
        direction = skipped("direction", f"{reference.id} is too weak, or not in clear sight.")
    else:
        direction = _direction(array, known.waves, known.share, reference)
    return [
        ok("geometry", "A few plane waves make up a user's channel, as the layout says."),
        order,
        direction,
        ok("offsets", f"One path carries {share:.0%} of a user's signal, and no offsets show."),
    ]


def _shape(array: Array, response: Complexes | None, user: User) -> _Shape:
    channel, error = user.estimate.factor[0], user.estimate.error
    # With 1 bit, a channel and its conjugate read the same.
    options = [channel, channel.conj()] if array.bits == 1 else [channel]
    most = min(max(array.elements // 8, 2), array.elements // 2, 4)
    splits = [(option, split_waves(array, option, response, most)) for option in options]
    channel, waves = max(splits, key=lambda split: float(energy(split[1].parts[0])))
    share = float(energy(waves.parts[0]) / energy(channel))
    sparse = bool(energy(waves.rest) / energy(channel) <= _HARMLESS + error)
    bent = 1 - share > _PHASE_OVER_AMPLITUDE * unevenness(channel, response) + error
    return _Shape(channel, waves, share, sparse, bent and not sparse)


def _irregular(share: float) -> Finding:
    return problem(
        "geometry",
        "The geometry does not fit: the elements are not where rows and spacing put them, or are "
        f"very unlike. No path carries over {share:.0%} of a user's signal. Rounds still serve, "
        "with more probes and no angles; `subarray` and `multipath` lose several dB.",
        "Check rows, spacing and the wiring's order. If the array is irregular, use `auto`, whose "
        "rounds learn it; calibration cannot help.",
    )


def _offsets(share: float, calibrated: bool) -> Finding:
    cost = (
        f"A steered beam loses about {-10 * np.log10(share):.0f} dB or more. `auto` still serves, "
        "with more probes and no sure angles."
    )
    if calibrated:
        return problem(
            "offsets",
            f"The calibration no longer fits the elements' offsets. {cost}",
            "Run `bscontrol calibrate` again.",
        )
    return problem(
        "offsets",
        f"The elements have unknown phase offsets, or are out of order. {cost}",
        "Check the wiring's order, then run `bscontrol calibrate`; or give known offsets as the "
        "wiring's offsets_deg.",
    )


def _direction(array: Array, waves: Waves, share: float, reference: Reference) -> Finding:
    stated = direction_of(array, reference)
    strong = waves.directions[energy(waves.parts) >= energy(waves.parts[0]) / 4]
    if array.bits == 1:
        strong = np.vstack([strong, -strong])
    matches = [seen for seen in strong if same_direction(array, seen - stated)]
    across, up = (matches or strong)[0]
    elevation = float(array.angle_deg(up))
    angle = float(array.angle_deg(across / max(np.cos(np.radians(elevation)), 1e-9)))
    reads = f"{reference.id}, stated at {reference.angle_deg:+.1f}°, reads {angle:+.1f}°"
    reads += f" at an elevation of {elevation:+.1f}°." if array.rows > 1 else "."

    if matches and (array.bits == 1 or same_direction(array, 2 * stated)):
        return ok("direction", f"{reads} Its mirror image would read the same.")
    if matches:
        return ok("direction", reads)
    if share < _DOMINANT_PATH:
        return skipped("direction", f"{reads} But reflections are too strong to be sure.")
    for signs, (cause, remedy) in _MIRRORS.items():
        if same_direction(array, strong[0] - stated * signs):
            return problem("direction", f"{reads} That is its mirror image. {cause}", remedy)
    return problem(
        "direction",
        reads,
        "Check the stated angle, that the user is in clear sight, and the cell's spacing and rows. "
        "If those are right, the elements have offsets: run `bscontrol calibrate`.",
    )
