"""The best that any split can do."""

import itertools
from functools import cache

from bscontrol.design.maxmin import design_maxmin
from tests.design.paper_cases import least_snr


def most_served(array, channels, target_db):
    """The most users that 0, 1, … K slots can serve, by designing for every subset."""
    users = range(len(channels))
    subsets = [list(s) for size in users for s in itertools.combinations(users, size + 1)]
    holding = [
        frozenset(subset)
        for subset in subsets
        if least_snr(array, channels[subset], design_maxmin(array, channels[subset]))
        >= 10 ** (target_db / 10)
    ]

    @cache
    def most(left, slots):
        if not slots or not left:
            return 0
        first = min(left)
        options = [len(s) + most(left - s, slots - 1) for s in holding if first in s and s <= left]
        return max([most(left - {first}, slots), *options])

    return [most(frozenset(users), slots) for slots in range(len(channels) + 1)]
