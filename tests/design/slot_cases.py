"""Groups to split, and the two yardsticks for a split."""

import itertools
from functools import cache

import numpy as np

from bscontrol.design.maxmin import design_maxmin
from tests.design.paper_cases import least_snr


def levelled(array, channels, levels_db):
    """Scaled so that each user has its level on a beam of its own."""
    own = [least_snr(array, h[None], design_maxmin(array, h[None])) for h in channels]
    return (channels.T * np.sqrt(10 ** (levels_db / 10) / own)).T


def first_fit_slots(channels, target_db):
    """By the sum of 1/‖h‖², with a margin of 1.3 dB, neediest first."""
    powers = (np.abs(channels) ** 2).reshape(len(channels), -1).sum(axis=1)
    slots = np.zeros(len(channels))
    for need in np.sort(np.minimum(10 ** ((target_db + 1.3) / 10) / powers, 1))[::-1]:
        slots[np.argmax(slots + need <= 1)] += need
    return np.count_nonzero(slots)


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
