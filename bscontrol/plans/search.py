"""The sweep that finds users of whom nothing is known. It ends in beams with random phases."""

from bscontrol.plans.plan import Task
from bscontrol.probing.aiming import aimed_beams, unit_mixture
from bscontrol.probing.probes import Probes, search_probes
from hw_drivers.array import Codes

CHECK_RESERVE = 2  # probes: one for each candidate
FEWEST_PROBES = 12  # of a search for one path without the codebook
_RANDOM_BEAMS = 32


def least_search(task: Task) -> int:
    """The fewest probes that find a user and check its beam."""
    return min(task.array.elements + CHECK_RESERVE, FEWEST_PROBES)


def full_search_size(task: Task) -> int:
    return task.array.elements + max(_RANDOM_BEAMS, task.array.elements // 4)


def full_search(task: Task, budget: int) -> tuple[Codes, Probes]:
    """The codebook, and then random beams."""
    elements = task.array.elements
    usual, room = full_search_size(task) - elements, budget - elements - CHECK_RESERVE
    # When probes are short, aimed ones are worth more than random ones.
    random = usual if room >= usual else min(room, max(room // 2, 4))
    return search_probes(task.array, task.response, True, random)


def short_search(task: Task, budget: int) -> tuple[Codes, Probes]:
    """Sector beams and random ones; or on an irregular array, beams like its typical users'."""
    array = task.array
    count = min(max(array.elements // 2, 32), budget * 3 // 4)
    if task.typical is not None:
        beams = typical_beams(task, count, seed=0)
        return beams, Probes(array, array.weights(beams), task.response, task.typical)
    sectors = min(count * 3 // 4, array.elements)
    return search_probes(array, task.response, sectors == array.elements, count - sectors, sectors)


def typical_beams(task: Task, count: int, seed: int) -> Codes:
    """Beams for users who might be there, on an irregular array."""
    assert task.typical is not None
    return aimed_beams(task.array, [2 * unit_mixture(task.typical)], 1, count, seed)
