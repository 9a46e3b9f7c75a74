"""Whether the array is wired as described, from the whole channel of a user at a known angle.

Reflections bend a channel away from a plane wave too, but they are a few waves themselves, and
they move its amplitude as much as its phase. Offsets and a wrong order move the phase alone.
"""

from dataclasses import replace

import numpy as np

from bscontrol.estimation.plane_waves import Waves, energy, split_waves
from bscontrol.models import Finding, Reference
from bscontrol.plans.calibration import direction_of, recover_channels, same_direction
from bscontrol.plans.diagnosis.wording import ok, problem, skipped
from bscontrol.plans.plan import Plan, Task
from hw_drivers.array import Array, Complexes

_GOOD_ERROR = 0.01
_MOST_PROBES = 16  # per element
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


def check_geometry(task: Task, reference: Reference) -> Plan[list[Finding]]:
    """The findings `direction` and `offsets`. The task names the reference alone."""
    array, response = task.array, task.response
    budget = min(max(_MOST_PROBES * array.elements, 256), task.max_probes or 0)
    survey = yield from recover_channels(replace(task, max_probes=budget), _GOOD_ERROR)
    if not survey.users:
        cause = f"{reference.id} cannot show it: {survey.left_out[reference.id].reason}."
        return [skipped("direction", cause), skipped("offsets", cause)]

    channel, error = survey.users[0].estimate.factor[0], survey.users[0].estimate.error
    # With 1 bit, a channel and its conjugate read the same.
    options = [channel, channel.conj()] if array.bits == 1 else [channel]
    most = min(max(array.elements // 8, 2), array.elements // 2, 4)
    splits = [split_waves(array, option, response, most) for option in options]
    waves = max(splits, key=lambda split: float(energy(split.parts[0])))
    share = float(energy(waves.parts[0]) / energy(channel))

    bent = (
        energy(waves.rest) / energy(channel) > _HARMLESS + error
        and 1 - share > _PHASE_OVER_AMPLITUDE * _unevenness(channel, response) + error
    )
    offsets = _offsets(share, response is not None) if bent else None
    if offsets and share < _DOMINANT_PATH:
        return [skipped("direction", "The offsets hide it."), offsets]
    sound = ok("offsets", f"One path carries {share:.0%} of the signal, and no offsets show.")
    return [_direction(array, waves, share, reference), offsets or sound]


def _unevenness(channel: Complexes, response: Complexes | None) -> float:
    """The share of the power that lies in differences of amplitude between elements."""
    gains = np.ones(len(channel)) if response is None else np.abs(response)
    return float(1 - (np.abs(channel) @ gains) ** 2 / (energy(channel) * (gains @ gains)))


def _offsets(share: float, calibrated: bool) -> Finding:
    loss = f"a steered beam loses about {-10 * np.log10(share):.0f} dB or more"
    if calibrated:
        return problem(
            "offsets",
            f"The calibration no longer fits the elements' offsets: {loss}.",
            "Run `bscontrol calibrate` again.",
        )
    return problem(
        "offsets",
        f"The elements have unknown phase offsets, or are out of order: {loss}.",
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
