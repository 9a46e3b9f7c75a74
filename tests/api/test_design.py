"""Slots from what a cell knows and from given data, scored on the simulator's true channels."""

import numpy as np
import pytest

from bscontrol import models
from bscontrol.client import Client
from hw_drivers.sim.codebook import fan
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings
from tests.processes import cell_table, service

USERS = [f"ue-{n}" for n in range(1, 13)]
SCENE = Scene(SimSettings(users=[{"id": user, "gain_db": 0} for user in USERS]))


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    tables = (f'[[cells.lab.users]]\nid = "{user}"\ngain_db = 0\n' for user in USERS)
    config = cell_table("lab", driver="sim") + "".join(tables)
    with service(tmp_path_factory.mktemp("design"), config) as process:
        yield process


@pytest.fixture
def cell(running):
    with Client(running.url) as client:
        client.cell().train(USERS, apply=False)
        yield client.cell()


def true_snr_db(slot):
    channels = SCENE.channels()[[USERS.index(user) for user in slot.users]]
    return 20 * np.log10(np.abs(channels.conj() @ SCENE.array.weights(np.array(slot.beam.codes))))


def test_each_candidate_is_answered_with_no_round(cell):
    last = cell.rounds(limit=1).rounds
    whole, fewer, alone = cell.design(USERS[:8], USERS[:4], USERS[:1]).groups
    assert cell.rounds(limit=1).rounds == last
    assert [len(each.slots) for each in (whole, fewer, alone)] == [1, 1, 1]
    predicted = [user.predicted_snr_db for user in whole.users]
    assert predicted == pytest.approx(true_snr_db(whole.slots[0]), abs=1.5)
    assert whole.age_ms == max(user.age_ms for user in whole.users) > 0
    assert alone.users[0].cost_db is None

    costliest = max(whole.users, key=lambda user: user.cost_db)
    (without,) = cell.design([user for user in USERS[:8] if user != costliest.id]).groups
    gain = without.slots[0].min_snr_db - whole.slots[0].min_snr_db
    assert gain == pytest.approx(costliest.cost_db, abs=0.5)


def test_a_target_splits_a_group_and_a_slots_beam_goes_on_air(cell, http):
    limited = models.CandidateGroup(users=USERS, target_snr_db=28, max_slots=1)
    split, one = cell.design(USERS, limited, target_snr_db=28).groups
    assert len(split.slots) > 1 == len(one.slots)
    assert "no_room" in {user.status for user in one.left_out}
    for design in (split, one):
        placed = [user for slot in design.slots for user in slot.users]
        assert sorted(placed + [user.id for user in design.left_out]) == sorted(USERS)
        assert min(true_snr_db(slot).min() for slot in design.slots) > 27
    beam = split.slots[1].beam
    assert http.put("/v1/cells/lab/beam", json=beam.model_dump()).json()["codes"] == beam.codes


def test_an_offset_adds_to_a_users_target(cell):
    cell.set_user("ue-1", offset_db=6)
    (design,) = cell.design(USERS, target_snr_db=24).groups
    cell.delete_user("ue-1")
    (slot,) = (slot for slot in design.slots if "ue-1" in slot.users)
    assert true_snr_db(slot)[0] > 29
    assert design.users[0].predicted_snr_db >= slot.min_snr_db + 5.99 >= 29.99


def test_whoever_is_left_out_has_a_reason(cell):
    cell.train(["ue-1", "ghost"], apply=False)
    (design,) = cell.design(["stranger", "ghost", "ue-1"], target_snr_db=90).groups
    assert (design.slots, design.age_ms) == ([], None)
    assert [user.status for user in design.users] == ["unknown", "silent", "too_weak"]
    assert all(user.reason for user in design.left_out)
    cell.forget()
    assert cell.design(["ue-1"]).groups[0].left_out[0].status == "unknown"


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ([], "at least 1"),
        ([{"users": ["a", "a"]}], "twice"),
        ([{"users": ["a"], "max_slots": 0}], "max_slots"),
        ([{"users": ["a"], "target_snr_db": 1e9}], "target_snr_db"),
        ([{"users": ["a"]}] * 257, "256"),
        ([{"users": list(range(256))}] * 17, "4096"),
        ([None, {"users": 3}], "groups"),
    ],
)
def test_bad_candidates_are_refused(http, groups, cause):
    refusal = http.post("/v1/cells/lab/design", json={"groups": groups})
    assert refusal.status_code == 422
    assert cause in refusal.json()["detail"]


def test_on_a_fixed_codebook_the_slots_are_the_boards_own_beams(tmp_path):
    board = {"users": 8, "elements": 16, "slots": 16, "writable": False, "snr_db": 24.0}
    scene = Scene(SimSettings(**board))
    true_db = 20 * np.log10(
        np.abs(scene.channels().conj() @ scene.array.weights(fan(scene.array, 16)).T)
    )
    config = cell_table("lab", driver="sim", **board)
    with service(tmp_path, config) as running, Client(running.url) as client:
        cell = client.cell()
        cell.train(scene.users)
        (split,) = cell.design(scene.users, target_snr_db=25).groups
        (whole,) = cell.design(scene.users[:3]).groups
        beam = split.slots[0].beam
        assert running.http.put("/v1/cells/lab/beam", json=beam.model_dump()).is_success
        assert cell.beam().slot == beam.slot
    placed = {user: slot.beam.slot for slot in split.slots for user in slot.users}
    for user, row in zip(scene.users, true_db, strict=True):
        assert row[placed[user]] > 24 if user in placed else row.max() < 27
    assert 1 < len(split.slots) < len(placed)
    best = true_db[:3].min(axis=0).max()
    assert whole.slots[0].min_snr_db == pytest.approx(best, abs=2)
    costs = [np.delete(true_db[:3], k, axis=0).min(axis=0).max() - best for k in range(3)]
    assert [user.cost_db for user in whole.users] == pytest.approx(costs, abs=2)


def test_given_data_are_split_only_if_there_is_a_target(http):
    users = [{"id": str(n), "angle_deg": 25 * n - 50, "path_snr_db": 10} for n in range(4)]
    users += [
        {"id": "far", "angle_deg": 70, "path_snr_db": -9},
        {"id": "0 dB", "channel": [[0, 0]] * 32},
    ]
    request = {"array": {"elements": 32, "bits": 6}, "users": users}
    plain = http.post("/v1/design", json=request).json()
    split = http.post("/v1/design", json=request | {"target_snr_db": 20.5}).json()
    assert [len(slot["users"]) for slot in split.pop("slots")] == [2, 2]
    assert [user["status"] for user in split.pop("left_out")] == ["too_weak", "unreachable"]
    assert split == plain
