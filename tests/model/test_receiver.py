import numpy as np
import pytest

from bscontrol.estimation.samples import CAPPED, FLOORED, MISSING, READ
from bscontrol.model.limits import learn_receivers
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import NEPERS_PER_DB, ReceiverModel, samples_of
from bscontrol.model.steadiness import after_repeats, follows_beams
from bscontrol.probing.probes import search_probes
from hw_drivers.array import Array
from hw_drivers.sim.receiver import Receiver

PROBES = search_probes(Array(64, 6), None, True, 32)[1]
NOISE = np.array([-90.0])
SPREAD = -70 + 10 * np.log10(np.random.default_rng(0).exponential(size=96))


def readings(rssi_dbm, floored=None, **options):
    rssi_dbm = np.array([rssi_dbm], float)
    floored = np.zeros(rssi_dbm.shape, bool) if floored is None else np.array([floored])
    return Readings(("a",), rssi_dbm, floored, NOISE, **options)


def learn(*given, **options):
    return learn_receivers(PROBES, [readings(*given, **options)])[0]


def read(*given, receiver=None, **options):
    return samples_of(readings(*given, **options), [receiver or learn(*given, **options)])


def test_amplitudes_are_over_the_noise():
    samples = read([-70, np.nan, -90, -100], [False, False, False, True])
    assert samples.amplitudes[0] == pytest.approx([10, 0, 1, 0.1**0.5])
    assert samples.kinds[0].tolist() == [READ, MISSING, READ, FLOORED]


@pytest.mark.parametrize("step_db", [0.5, 1, 2, 3])
def test_the_rounding_variance_is_that_of_the_receivers_step(step_db):
    rounded = np.round(SPREAD / step_db) * step_db + 0.3
    variance = np.var(10 ** ((rounded - SPREAD) / 20))
    assert learn(rounded).scatter == pytest.approx(variance, rel=0.3)


def test_many_equal_minima_are_a_floor_in_later_sweeps_too():
    first = read(SPREAD.round().clip(-75))
    assert np.array_equal(first.kinds[0] == FLOORED, SPREAD.round() <= -75)
    assert read([-75, -60], receiver=learn(SPREAD.round().clip(-75))).kinds[0].tolist() == [
        FLOORED,
        READ,
    ]


def test_steady_readings_are_not_a_floor():
    assert (read([-61] * 30 + [-60] * 20).kinds == READ).all()
    assert (read([-61] * 20, receiver=learn(SPREAD)).kinds == READ).all()


def test_a_list_of_the_best_limits_the_other_beams_of_its_run():
    runs = SPREAD.reshape(2, 48) + np.array([[0], [10]])
    weakest = np.sort(runs)[:, [-4]]
    samples = read(np.where(runs >= weakest, runs, np.nan).ravel(), coherent_beams=48)
    assert np.array_equal(samples.kinds[0] == FLOORED, (runs < weakest).ravel())
    assert samples.amplitudes[0] == pytest.approx(10 ** ((runs.clip(weakest).ravel() + 90) / 20))


@pytest.mark.parametrize("kept", [12, 60])
def test_lost_readings_limit_nothing(kept):
    samples = read(np.where(np.arange(96) < kept, SPREAD, np.nan))
    assert (samples.kinds[0, kept:] == MISSING).all()


def test_joined_sweeps_keep_their_runs_and_phases():
    joined = read([-70] * 5, coherent_beams=2).join(read([-70, -70], iq=np.array([[2j, np.nan]])))
    assert joined.runs.tolist() == [0, 2, 4, 5, 7]
    assert joined.phases[0].tolist() == [0, 0, 0, 0, 0, 1j, 0]


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match="as many flags"):
        read([-70, -70], [False], receiver=ReceiverModel())


def test_a_pile_of_equal_maxima_is_a_ceiling_and_a_few_are_not():
    assert np.array_equal(read(SPREAD.round().clip(max=-70)).kinds[0] == CAPPED, SPREAD >= -70.5)
    assert (read(SPREAD.round()).kinds == READ).all()


def test_readings_that_tie_at_the_noise_are_a_pedestal_and_no_floor():
    assert (read([-90] * 90 + [-85, -80, -88]).kinds == READ).all()


def test_noise_free_readings_get_their_noise_back():
    powers = np.random.default_rng(0).exponential(0.05, 96)
    assert read(10 * np.log10(powers) - 90).amplitudes[0] == pytest.approx(np.sqrt(powers + 1))
    assert not learn(SPREAD - 20).noise_free  # single samples of noise


def test_a_reading_that_no_beam_could_give_is_missing():
    assert read([*SPREAD, 0.0]).kinds[0].tolist() == [READ] * 96 + [MISSING]


def test_a_stated_count_of_samples_is_believed():
    receiver = learn(SPREAD.clip(-90), samples=np.array([100.0]))
    assert (receiver.pedestal, receiver.noise) == pytest.approx((0.99, 0.01))


def repeated(receiver, seed, beams=8, repeats=5):
    signal = np.geomspace(0.3, 30, beams).repeat(repeats)[None].astype(complex)
    heard = receiver.measure(signal, np.random.default_rng(seed))
    return 10 ** ((heard.rssi_dbm + 90) / 20).reshape(beams, repeats)


@pytest.mark.parametrize(
    ("receiver", "noise", "scatter_db"),
    [(Receiver(), 1, 0.3), (Receiver(samples=32), 1 / 32, 0.3), (Receiver(scatter_db=3), 1, 3)],
)
def test_repeats_show_noise_and_scatter(receiver, noise, scatter_db):
    found = [after_repeats(ReceiverModel(), repeated(receiver, seed)) for seed in range(30)]
    assert np.median([each.noise for each in found]) == pytest.approx(noise, rel=0.5)
    scatter = np.median([each.scatter for each in found])
    assert scatter**0.5 / NEPERS_PER_DB == pytest.approx(scatter_db, rel=0.25)


def test_scattered_readings_follow_their_beams_and_shuffled_ones_do_not():
    for seed in range(30):
        amplitudes = repeated(Receiver(scatter_db=4), seed)
        shuffled = np.random.default_rng(seed).permutation(amplitudes.ravel()).reshape(8, 5)
        assert follows_beams(amplitudes)
        assert not follows_beams(shuffled)
