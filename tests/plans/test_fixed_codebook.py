from dataclasses import replace

import numpy as np
import pytest

from bscontrol.estimation.samples import READ, Samples
from bscontrol.lab.quality.air import FixedAir
from bscontrol.lab.quality.scenarios import paper_scenario
from bscontrol.model.slot_gains import slot_gains
from bscontrol.plans import methods
from bscontrol.plans.fixed_codebook.diagnosis import diagnose_fixed
from bscontrol.plans.fixed_codebook.tracking import SlotTracker
from bscontrol.plans.plan import Task, TaskError, run
from hw_drivers.array import Array
from hw_drivers.sim.codebook import fan
from hw_drivers.sim.receiver import Receiver

ARRAY = Array(16, 6)


class FanAir(FixedAir):
    def __init__(self, channels, receiver=None, seed=0, array=ARRAY, slots=64):
        rng = np.random.default_rng(seed)
        super().__init__(array, fan(array, slots), channels, receiver or Receiver(), rng)
        self.task = Task(array, self.users, fixed=self.codebook[:, :0])

    def train(self, **changes):
        return run(methods.plan("auto", replace(self.task, **changes)), self)

    def snr_db(self):
        return 20 * np.log10(np.abs(self.channels.conj() @ self.array.weights(self.codebook).T))

    def loss_db(self, slot):
        worst = self.snr_db().min(axis=0)
        return worst.max() - worst[slot]


def at(*angles_deg, snr_db=18):
    return 10 ** (snr_db / 20) * ARRAY.steering(ARRAY.direction(angles_deg))


@pytest.mark.long
@pytest.mark.parametrize(
    ("elements", "users", "snr_db", "receiver"),
    [
        (64, 3, 18, Receiver()),
        (16, 3, 18, Receiver(scatter_db=2)),
        (16, 3, 18, Receiver(best_beams=4)),
        (16, 3, 5, Receiver(samples=128)),
        (16, 3, 5, Receiver(samples=128, noise_free=True)),
        (64, 1, -8, Receiver()),
    ],
)
def test_the_median_loss_against_the_best_slot_is_half_a_decibel(elements, users, snr_db, receiver):
    array, rng = Array(elements, 6), np.random.default_rng(7)
    scenario, losses = replace(paper_scenario(array, users), snr_db=snr_db), []
    for seed in range(15):
        air = FanAir(scenario.channels(rng), receiver, seed, array)
        chosen = air.train().chosen
        losses.append(air.loss_db(chosen.slot) if chosen else np.inf)
    assert np.median(losses) <= 0.5


def test_gains_are_as_sure_as_they_say():
    rng = np.random.default_rng(0)
    true = rng.uniform(2, 20, 300)
    slots = rng.permutation(np.tile(np.arange(300), 6))
    read = np.abs(true[slots] + rng.normal(0, 0.5**0.5, (1800, 2)) @ [1, 1j])[None]
    kinds, noise = np.full(read.shape, READ, np.int8), np.array([[0.0, 1, 0]])
    mean, deviation = slot_gains(Samples(read, kinds, noise, np.array([0, 1800]), None), slots, 301)
    assert np.std((mean[0, :300] - true) / deviation[0, :300]) == pytest.approx(1, abs=0.15)
    assert deviation[0, 300] > 5


def test_needs_costs_and_known_phases():
    air = FanAir(at(20, 27), Receiver(samples=64))
    even = air.train(fixed=air.codebook)
    assert [user.angle_deg for user in even.users] == pytest.approx([20, 27], abs=1)
    snr_db = air.snr_db()
    assert even.users[0].cost_db == pytest.approx(snr_db[1].max() - snr_db.min(0).max(), abs=1)
    needy = air.train(offset_db={"ue-2": 8.0})
    assert needy.chosen.slot == (snr_db - [[0], [8]]).min(axis=0).argmax() != even.chosen.slot
    assert needy.users[0].angle_deg is None


@pytest.mark.parametrize("receiver", [Receiver(), Receiver(samples=128)])
def test_noise_is_never_served_and_costs_the_others_nothing(receiver):
    for seed in range(12):
        air = FanAir(at(20, 0, 0, 0) * [[1], [1e-6], [1e-6], [1e-6]], receiver, seed)
        outcome = air.train()
        assert [user.status for user in outcome.users] == ["served"] + ["unreachable"] * 3
        assert air.snr_db()[0].max() - air.snr_db()[0, outcome.chosen.slot] < 0.5


def test_users_whom_no_one_slot_reaches_are_not_called_served():
    nobody = 0
    for seed in range(8):  # several slots are as bad for the weakest, and some reach one user
        air = FanAir(at(-50, 0, 45, snr_db=-3), Receiver(samples=128), seed)
        outcome = air.train()
        reached = air.snr_db()[:, outcome.chosen.slot] > -6 if outcome.chosen else [False] * 3
        for user, is_reached in zip(outcome.users, reached, strict=True):
            assert user.status == "served" if is_reached else "split the group" in user.reason
        assert (outcome.chosen is None) == (not any(reached))
        nobody += outcome.chosen is None
    assert nobody


def test_late_readings_are_suspect_and_a_silent_user_is_named():
    outcome = FanAir(at(20), Receiver(lag_beams=3)).train(users=("ue-1", "ghost"))
    assert [user.status for user in outcome.users] == ["suspect", "silent"]


def lone_users(snr_db, receiver, slots=16):
    for seed, angle in enumerate(np.linspace(-50, 50, 40)):
        yield FanAir(at(angle, snr_db=snr_db), receiver, seed, slots=slots)


RECEIVERS = {
    "plain": Receiver(),
    "averaging": Receiver(samples=128),
    "scattering": Receiver(scatter_db=3),
    "best four": Receiver(best_beams=4, samples=32),
    "floor": Receiver(floor_dbm=-84),
}


@pytest.mark.parametrize("lag", [0, 1, 2, 8])
@pytest.mark.parametrize("receiver", RECEIVERS.values(), ids=RECEIVERS)
@pytest.mark.long
def test_a_lag_is_named_if_and_only_if_there_is_one(receiver, lag):
    for air in lone_users(25, replace(receiver, lag_beams=lag), slots=64):
        (user,) = air.train().users
        assert user.status == ("suspect" if lag else "served")
        assert not lag or "lag the beams" in user.reason


def test_a_few_faint_late_readings_do_not_vouch_for_a_null():
    for air in lone_users(-2, Receiver(lag_beams=1)):
        chosen = air.train().chosen
        assert chosen is None or air.loss_db(chosen.slot) < 6


def faults(air):
    findings = run(diagnose_fixed(air.task, None), air)
    return [finding.check for finding in findings if finding.status == "problem"]


def test_the_doctor_tells_a_ceiling_from_slots_that_share_a_lobe():
    for air in lone_users(25, Receiver(samples=128, step_db=2), slots=256):
        assert faults(air) == []
    for air in lone_users(25, Receiver(samples=128, ceiling_dbm=-70), slots=64):
        assert faults(air) == ["ceiling"]


def test_the_doctor_believes_a_receiver_that_marks_its_ceiling():
    air = FanAir(at(20))
    readings = air(next(diagnose_fixed(air.task, None)))
    marked = replace(readings, capped=readings.rssi_dbm == readings.rssi_dbm.max())
    findings = run(diagnose_fixed(air.task, None), lambda _: marked)
    assert [each.check for each in findings if each.status == "problem"] == ["ceiling"]


@pytest.mark.parametrize(("slots", "max_probes"), [(1, None), (3, 4), (64, 65), (64, 80)])
def test_small_codebooks_and_budgets(slots, max_probes):
    air = FanAir(at(1), slots=slots)
    assert air.loss_db(air.train(max_probes=max_probes).chosen.slot) < 1
    assert air.probes <= (max_probes or 512)
    with pytest.raises(TaskError, match="raise it"):
        air.train(max_probes=slots)
    with pytest.raises(TaskError, match="use auto"):
        methods.plan("subarray", air.task)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("deg_per_update", [0, 0.3])
def test_tracking_follows_with_few_probes(known, deg_per_update):
    air = FanAir(at(10, 13))
    task = replace(air.task, fixed=air.codebook) if known else air.task
    trained = air.train(fixed=task.fixed)
    slot, losses, air.probes = trained.chosen.slot, [], 0
    tracker = SlotTracker(task, trained, slot)
    for step in range(80):
        air.channels = at(10 + step * deg_per_update, 13 + step * deg_per_update)
        update = run(tracker.update(), air)
        assert not update.retrain
        slot = slot if update.slot is None else update.slot
        losses.append(air.loss_db(slot))
    assert np.median(losses) <= 0.5
    assert air.probes / 80 < (16 if deg_per_update else 4)


@pytest.mark.parametrize(("before", "after"), [([1, 1], [1, 1e-6]), ([1, 1e-6], [1, 1])])
def test_tracking_asks_for_a_round_when_a_user_goes_or_comes(before, after):
    air = FanAir(at(10, 13) * np.c_[before])
    trained = air.train()
    tracker = SlotTracker(air.task, trained, trained.chosen.slot)
    assert not any(run(tracker.update(), air).retrain for _ in range(40))
    air.channels = at(10, 13) * np.c_[after]
    assert run(tracker.update(), air).retrain


@pytest.mark.parametrize("deadline_ms", [50, 150, 400])
def test_a_deadline_ends_the_race(deadline_ms):
    air = FanAir(at(-50, 0, 45, snr_db=20))

    def elapsed_ms():
        return air.probes * 0.5 + air.sweeps * 10

    plan = methods.plan("auto", replace(air.task, deadline_ms=deadline_ms, beam_ms=0.5))
    outcome = run(plan, lambda sweep: replace(air(sweep), elapsed_ms=elapsed_ms()))
    assert elapsed_ms() <= deadline_ms
    assert air.loss_db(outcome.chosen.slot) < (3 if air.sweeps == 1 else 1)
