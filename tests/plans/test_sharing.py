from bscontrol.estimation.estimate import Estimate
from bscontrol.lab.quality.slots import score_costs, score_slots
from bscontrol.plans.sharing import Member, share_out
from hw_drivers.array import Array


def test_doubtful_estimates_take_more_slots():
    array = Array(32, 6)
    channels = 10**0.5 * array.steering([-0.5, 0.25])  # 25 dB alone, and 21 dB together

    def slots(error):
        members = [Member(str(k), Estimate(channels[[k]], None, 320.0, error)) for k in range(2)]
        return len(share_out(array, members, 20.5).slots)

    assert (slots(0.0), slots(0.1)) == (1, 2)


def test_after_a_round_the_slots_hold_on_the_true_channel():
    score = score_slots(draws=5, seed=1)
    assert score.more_than_first_fit == 0
    assert score.within_1_db >= 0.98


def test_after_a_round_the_weak_user_costs_the_most():
    score = score_costs(draws=9, seed=1)
    assert score.costliest == score.within_half_db == 9
