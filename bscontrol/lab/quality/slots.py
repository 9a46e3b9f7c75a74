"""A scheduler's two questions, answered after one round and scored on the true channel.

How few slots bring everyone to a target? And who holds a group back?
"""

from dataclasses import dataclass

import numpy as np

from bscontrol.design.objective import snrs
from bscontrol.lab.quality.air import Air
from bscontrol.lab.quality.evaluation import Tick, designed_snr
from bscontrol.lab.quality.scenarios import SINGLE_SAMPLE, STANDARD_ARRAY, paper_scenario
from bscontrol.plans import methods
from bscontrol.plans.plan import Task, UserOutcome, run
from bscontrol.plans.sharing import Member, share_out
from hw_drivers.array import Array, Complexes, Floats

USERS, LEVELS_DB, TARGET_SNR_DB = 24, (28, 38), 21.0
FIRST_FIT_MARGIN_DB = 1.3
OTHERS, OTHERS_DB, WEAKER_BY_DB = 8, 33.0, 5.0


@dataclass(frozen=True, slots=True)
class SlotScore:
    draws: int
    slots: float  # mean
    first_fit_slots: float  # which is told the true channels
    more_than_first_fit: int  # draws
    within_1_db: float  # the share of all users, whether in a slot or not
    on_target: float


@dataclass(frozen=True, slots=True)
class CostScore:
    draws: int
    costliest: int  # draws in which the weak user is
    limiting: int
    within_half_db: int  # of a redesign without it
    worst_error_db: float


def score_slots(draws: int, seed: int, tick: Tick = lambda: None) -> SlotScore:
    rng, array = np.random.default_rng(seed), STANDARD_ARRAY
    counts, surplus_db = np.zeros((draws, 2)), np.full((draws, USERS), -np.inf)
    for draw in range(draws):
        channels, users, _ = _round(rng.uniform(*LEVELS_DB, USERS), rng)
        places = {user.id: place for place, user in enumerate(users)}
        members = [Member(u.id, u.estimate) for u in users if u.status == "served" and u.estimate]
        slots = share_out(array, members, TARGET_SNR_DB).slots
        counts[draw] = len(slots), first_fit_slots(channels, TARGET_SNR_DB)
        for slot in slots:
            rows = [places[user] for user in slot.users]
            true_db = 10 * np.log10(snrs(array, channels[rows], slot.codes))
            surplus_db[draw, rows] = true_db - TARGET_SNR_DB
        tick()
    ours, rival = counts.T
    shares = (float(np.mean(surplus_db >= least)) for least in (-1, 0))
    return SlotScore(draws, ours.mean(), rival.mean(), int(np.sum(ours > rival)), *shares)


def score_costs(draws: int, seed: int, tick: Tick = lambda: None) -> CostScore:
    rng, array = np.random.default_rng(seed), STANDARD_ARRAY
    costliest, limiting, errors_db = 0, 0, np.zeros(draws)
    for draw in range(draws):
        weak = draw % (OTHERS + 1)
        levels_db = np.insert(np.full(OTHERS, OTHERS_DB), weak, OTHERS_DB - WEAKER_BY_DB)
        channels, users, limiter = _round(levels_db, rng)
        costs = [user.cost_db or 0.0 for user in users]
        gain = designed_snr(array, np.delete(channels, weak, 0)) / designed_snr(array, channels)
        costliest += int(np.argmax(costs)) == weak
        limiting += limiter == users[weak].id
        errors_db[draw] = abs(costs[weak] - 10 * np.log10(gain))
        tick()
    return CostScore(draws, costliest, limiting, int(np.sum(errors_db <= 0.5)), errors_db.max())


def levelled(array: Array, channels: Complexes, levels_db: Floats) -> Complexes:
    """Scaled so that each user has its level on a beam of its own."""
    own = [designed_snr(array, channel[None]) for channel in channels]
    return np.asarray((channels.T * np.sqrt(10 ** (levels_db / 10) / own)).T)


def first_fit_slots(channels: Complexes, target_db: float) -> int:
    """By the sum of 1/‖h‖², with a margin, neediest first."""
    powers = (np.abs(channels) ** 2).reshape(len(channels), -1).sum(axis=1)
    needs = np.minimum(10 ** ((target_db + FIRST_FIT_MARGIN_DB) / 10) / powers, 1)
    slots = np.zeros(len(channels))
    for need in np.sort(needs)[::-1]:
        slots[np.argmax(slots + need <= 1)] += need
    return int(np.count_nonzero(slots))


def _round(
    levels_db: Floats, rng: np.random.Generator
) -> tuple[Complexes, tuple[UserOutcome, ...], str | None]:
    """The true channels, what `auto` makes of their users, and its limiting user."""
    array = STANDARD_ARRAY
    channels = levelled(array, paper_scenario(array, len(levels_db)).channels(rng), levels_db)
    air = Air(array, channels, SINGLE_SAMPLE, rng)
    outcome = run(methods.plan("auto", Task(array, air.users)), air)
    return channels, outcome.users, outcome.limiting_user
