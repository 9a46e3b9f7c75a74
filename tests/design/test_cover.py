import itertools

import numpy as np
import pytest

from bscontrol.design.cover import cover


def most_reached(reaches, count):
    choices = itertools.combinations(range(reaches.shape[1]), count)
    return max(reaches[:, list(beams)].any(axis=1).sum() for beams in choices)


@pytest.mark.parametrize("max_slots", [None, 1, 2, 3])
def test_it_matches_exhaustive_search(max_slots):
    rng = np.random.default_rng(0)
    for _ in range(40):
        snr_db = rng.normal(0, 10, (rng.integers(1, 14), 10))
        reaches = snr_db >= 7
        members, left_out = cover(snr_db, 7, max_slots)
        served = sorted(user for users in members.values() for user in users)
        assert sorted([*served, *left_out]) == list(range(len(snr_db)))
        assert all(reaches[users, beam].all() for beam, users in members.items())
        assert all((why == "no_room") == reaches[user].any() for user, why in left_out.items())
        assert len(served) == most_reached(reaches, max_slots or 10)
        assert len(members) <= (max_slots or 10)
        if members and "no_room" not in left_out.values():
            assert most_reached(reaches, len(members) - 1) < len(served)


def test_of_beams_that_reach_the_same_users_the_better_is_taken():
    assert cover(np.array([[11.0, 15, 30], [20, 14, 9]]), 10).members == {1: [0, 1]}


def test_no_users_need_no_slots():
    assert cover(np.empty((0, 8)), 10) == ({}, {})


def test_the_largest_group_ends_with_everyone_covered():
    snr_db = np.random.default_rng(1).normal(0, 10, (256, 512))
    members, left_out = cover(snr_db, 15)
    assert not left_out
    assert all((snr_db[users, beam] >= 15).all() for beam, users in members.items())
