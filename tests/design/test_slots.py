import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bscontrol.design import slots
from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.slots import split_into_slots
from bscontrol.lab.quality.slots import first_fit_slots, levelled
from hw_drivers.array import Array
from tests.design.paper_cases import arrays, clustered_users, groups, least_snr, seeds, spread_users
from tests.design.slot_cases import most_served

FINE = Array(64, 6)


def checked_split(array, channels, target_db, max_slots=None):
    """Everyone is in one slot, at the target, or left out for a true reason."""
    split, target = split_into_slots(array, channels, target_db, max_slots), 10 ** (target_db / 10)
    placed = [user for slot in split.slots for user in slot.members]
    assert sorted([*placed, *split.left_out]) == list(range(len(channels)))
    assert len(split.slots) <= (max_slots or len(channels))
    for slot in split.slots:
        snr = least_snr(array, channels[list(slot.members)], slot.codes)
        assert slot.min_snr == pytest.approx(snr)
        assert snr >= target
    for user, reason in split.left_out.items():
        alone = least_snr(array, channels[[user]], design_maxmin(array, channels[[user]]))
        assert reason == ("too_weak" if alone < target else "no_room")
        assert reason == "too_weak" or len(split.slots) == max_slots
    return split


def test_24_users_need_no_more_slots_than_first_fit():
    rng = np.random.default_rng(0)
    for channels in groups(FINE, 24, 20):
        channels = levelled(FINE, channels, rng.uniform(28, 38, 24))
        split = checked_split(FINE, channels, 21)
        assert not split.left_out
        assert len(split.slots) <= first_fit_slots(channels, 21)


def test_small_groups_come_close_to_exhaustive_search():
    rng, extra_slots, lost_users = np.random.default_rng(0), 0, 0
    for channels in groups(FINE, 8, 15) + [clustered_users(FINE, 8, 4, rng) for _ in range(15)]:
        channels = levelled(FINE, channels, rng.uniform(23, 31, 8))
        most = most_served(FINE, channels, 21)
        extra_slots += len(checked_split(FINE, channels, 21).slots) - most.index(8)
        for count in (1, 2):
            lost_users += most[count] - 8 + len(checked_split(FINE, channels, 21, count).left_out)
    assert 0 <= extra_slots <= 1
    assert 0 <= lost_users <= 1


def test_users_who_share_a_lobe_share_a_slot():
    channels = levelled(FINE, FINE.steering(np.tile([-0.5, 0.1, 0.7], 4)), np.full(12, 22))
    found = [slot.members for slot in checked_split(FINE, channels, 21).slots]
    assert found == [(0, 3, 6, 9), (1, 4, 7, 10), (2, 5, 8, 11)]


def test_one_slot_admits_many_cheap_users_before_a_costly_one():
    channels = FINE.steering(np.linspace(-0.9, 0.8, 6))
    channels = levelled(FINE, channels, np.array([21.2, 29, 29, 20, 29, 29]))
    assert checked_split(FINE, channels, 21, 1).left_out == {0: "no_room", 3: "too_weak"}


@settings(max_examples=40)
@given(arrays, st.integers(1, 16), st.integers(1, 3), st.none() | st.integers(1, 4), seeds)
def test_any_group_gets_a_valid_split_and_always_the_same(array, users, rank, max_slots, seed):
    rng = np.random.default_rng(seed)
    channels = spread_users(array, users, rank, rng) / np.sqrt(array.elements)
    channels *= rng.choice([0, 1e-100, 1, 1, 2, 2, 3, 1e100], (users, 1, 1))
    first, second = (checked_split(array, channels, -1, max_slots) for _ in range(2))
    assert [(s.members, s.codes.tolist()) for s in first.slots] == [
        (s.members, s.codes.tolist()) for s in second.slots
    ]


def test_a_search_that_runs_out_of_effort_still_places_everyone(monkeypatch):
    levels = np.random.default_rng(0).uniform(24, 34, 48)
    cases = [levelled(FINE, channels, levels) for channels in groups(FINE, 48, 3)]
    searched = sum(len(checked_split(FINE, h, 21).slots) for h in cases)
    monkeypatch.setattr(slots, "_MAX_WORK", 0)
    assert sum(len(checked_split(FINE, h, 21).slots) for h in cases) > searched


def test_nobody_needs_no_slot():
    assert split_into_slots(FINE, np.empty((0, 64)), 21) == ([], {})


@pytest.mark.parametrize(
    ("value", "target_db", "max_slots", "cause"),
    [(np.nan, 0, None, "not finite"), (1, np.nan, None, "target"), (1, 0, 0, "max_slots")],
)
def test_unusable_input_is_refused(value, target_db, max_slots, cause):
    with pytest.raises(ValueError, match=cause):
        split_into_slots(FINE, np.full((2, 64), value), target_db, max_slots)
