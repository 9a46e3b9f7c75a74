"""How often the doctor cries wolf, and how often it names a fault, on boards of many kinds.

A faulty board is drawn as a healthy one is, and then given one fault.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bscontrol.lab.quality.air import Air
from bscontrol.lab.quality.evaluation import Tick
from bscontrol.model.readings import Readings
from bscontrol.models import Diagnosis, Reference
from bscontrol.plans.diagnosis import conclude, diagnose
from bscontrol.plans.plan import Sweep, Task, run
from hw_drivers.array import Array, Codes, Complexes
from hw_drivers.sim.channels import Band, paper_paths, user_snrs, with_delays
from hw_drivers.sim.codebook import fan
from hw_drivers.sim.irregular import IrregularArray
from hw_drivers.sim.receiver import Receiver

HEALTHY = "healthy"
# Each fault, and the check that should name it.
FAULTS = {
    "irregular array": "geometry",
    "half unheard": "elements",
    "snaps to stored beams": "beams",
    "receivers clip": "ceiling",
    "rotated in each chip": "order",
    "unknown offsets": "offsets",
}

_ARRAYS = (
    Array(8, 7),
    Array(16, 1),
    Array(16, 6),
    Array(16, 4, rows=4),
    Array(32, 2),
    Array(32, 3, rows=4),
    Array(64, 3),
    Array(64, 6),
    Array(64, 5, rows=8),
    Array(128, 4),
)
_AVERAGING = Receiver(samples=128), Receiver(samples=128, noise_free=True)
_RECEIVERS = (
    *_AVERAGING,
    Receiver(),
    Receiver(samples=8, step_db=0.5),
    Receiver(samples=32, noise_free=True, best_beams=4, step_db=2),
    Receiver(best_beams=8),
    Receiver(loss=0.08),
    Receiver(samples=16, scatter_db=1.5),
    Receiver(iq=True),
)
_USERS = 3  # on a faulty board; a healthy one has 1 to 4
_CHIP = 4


@dataclass(slots=True)
class Board:
    air: Air
    reference: Reference
    stored: Codes | None = None  # it sends the nearest of these in place of each beam

    def __call__(self, sweep: Sweep) -> Readings:
        if self.stored is not None:
            weights = self.air.array.weights
            likeness = np.abs(weights(sweep.beams) @ weights(self.stored).conj().T)
            sweep = replace(sweep, beams=self.stored[likeness.argmax(axis=1)])
        return self.air(sweep)


@dataclass(frozen=True, slots=True)
class DoctorScore:
    """Counts of boards."""

    board: str
    reference: bool  # whether a user's angle was given
    draws: int
    not_ok: int  # of healthy boards, the false alarms
    named: int  # the fault's own check found a problem
    probes: float


def draw_board(kind: str, rng: np.random.Generator) -> Board:
    """`kind` is HEALTHY or one of FAULTS. The first user is in sight, and is the reference."""
    array = _ARRAYS[rng.integers(len(_ARRAYS))]
    users = int(rng.integers(1, 5)) if kind == HEALTHY else _USERS
    weak = rng.random() < 0.2
    receivers = [r for r in _RECEIVERS if not (r.iq and kind == "receivers clip")]
    receiver = _AVERAGING[rng.integers(2)] if weak else receivers[rng.integers(len(receivers))]
    best_db = rng.uniform(3, 18 if weak else 45, users)
    best_db[0] = rng.uniform(9, 18) if weak else rng.uniform(20, 45)

    paths = with_delays(paper_paths(array, users, rng), rng)
    paths.gains[:, 1:] *= rng.choice([0, 1, 3])  # no reflections, or each at −20 or −10 dB
    angle, elevation = rng.choice([-1, 1]) * rng.uniform(10, 55), rng.uniform(-20, 20)
    elevation *= array.rows > 1
    paths.gains[0, 0], paths.up[0, 0] = 1, np.sin(np.radians(elevation))
    paths.across[0, 0] = np.sin(np.radians(angle)) * np.cos(np.radians(elevation))
    band = Band(400) if rng.random() < 0.3 and not receiver.iq else None
    irregular = IrregularArray.draw(array, rng) if kind == "irregular array" else None
    channels = paths.channels(array, band, irregular) * _element_errors(array, rng)
    sizes = np.linalg.norm(channels.reshape(users, -1), axis=1)
    channels = (channels.T * 10 ** (best_db / 20) / sizes).T

    if kind == "receivers clip":
        loudest = channels[best_db.argmax()].reshape(-1, array.elements)
        own_beam = array.weights(array.quantize(np.angle(loudest[len(loudest) // 2])))
        peak_db = 10 * np.log10(1 + user_snrs(loudest[None], own_beam)[0])
        ceiling_db = peak_db - rng.uniform(4, np.clip(peak_db - 6, 4, 20))
        receiver = replace(receiver, ceiling_dbm=round(receiver.noise_dbm + ceiling_db))
    air = Air(array, _MISWIRED.get(kind, lambda h, _: h)(channels, rng), receiver, rng)
    stored = fan(array, int(rng.choice([64, 128]))) if kind == "snaps to stored beams" else None
    return Board(air, Reference(id=air.users[0], angle_deg=angle, elevation_deg=elevation), stored)


def examine(board: Board, reference: bool) -> Diagnosis:
    plan = diagnose(Task(board.air.array), board.reference if reference else None)
    return conclude(run(plan, board))


def score_doctor(
    kind: str, reference: bool, draws: int, seed: int, tick: Tick = lambda: None
) -> DoctorScore:
    not_ok = named = probes = 0
    for draw in range(draws):
        tick()
        board = draw_board(kind, np.random.default_rng([seed, draw]))
        diagnosis = examine(board, reference)
        found = [finding.check for finding in diagnosis.findings if finding.status == "problem"]
        not_ok += not diagnosis.ok
        named += FAULTS.get(kind) in found
        probes += board.air.probes
    return DoctorScore(kind, reference, draws, not_ok, named, probes / draws)


def _element_errors(array: Array, rng: np.random.Generator) -> Complexes:
    """Deviations of up to 15° and 1.4 dB."""
    phases_deg, gains_db = rng.random() * rng.normal(0, np.c_[[15, 1.4]], (2, array.elements))
    return np.asarray(10 ** (gains_db / 20) * np.exp(1j * np.radians(phases_deg)))


def _half_unheard(channels: Complexes, rng: np.random.Generator) -> Complexes:
    """Either end of the array, or every other chip."""
    elements = channels.shape[-1]
    run_of = np.arange(elements) // rng.choice([elements // 2, _CHIP])
    return np.asarray(channels * (run_of % 2 == rng.integers(2)))


def _rotated(channels: Complexes, rng: np.random.Generator) -> Complexes:
    chips = channels.reshape(*channels.shape[:-1], -1, _CHIP)
    return np.roll(chips, rng.integers(1, _CHIP), axis=-1).reshape(channels.shape)


def _offset(channels: Complexes, rng: np.random.Generator) -> Complexes:
    return np.asarray(channels * np.exp(2j * np.pi * rng.random(channels.shape[-1])))


_MISWIRED: dict[str, Callable[[Complexes, np.random.Generator], Complexes]] = {
    "half unheard": _half_unheard,
    "rotated in each chip": _rotated,
    "unknown offsets": _offset,
}
