from types import SimpleNamespace

import numpy as np
import pytest
from pydantic import ValidationError

from hw_drivers.files.text import FileError
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings

WALK = """snapshot,user,gain_db,phase_deg,aod_az_deg,aod_el_deg
0,car,-80,0,10,0
1,car,-80,0,20,0
2,car,-80,0,30,0
0,bus,-80,0,-40,0
0,far,-120,0,0,0
"""


@pytest.fixture
def clock():
    return SimpleNamespace(now=100.0)


@pytest.fixture
def scene(clock):
    return lambda **settings: Scene(SimSettings(**settings), lambda: clock.now)


@pytest.fixture
def walk(tmp_path):
    (tmp_path / "walk.csv").write_text(WALK)
    return {"rays": tmp_path / "walk.csv", "broadside_deg": 0}


def snr_db(scene, angle_deg, user=0):
    """On an unquantized beam that points at the angle."""
    beam = scene.array.steering(scene.array.direction(angle_deg)) / np.sqrt(scene.array.elements)
    return 20 * np.log10(np.abs(beam @ scene.channels()[user].conj()))


def best_angle(scene, user=0):
    angles = np.linspace(-89, 89, 1781)
    return angles[snr_db(scene, angles, user).argmax()]


def test_the_default_users_are_strong_and_apart(scene):
    default = scene()
    angles = [default.angle_deg(user) for user in default.users]
    assert default.users == ("ue-1", "ue-2", "ue-3")
    assert np.diff(np.sort(angles)).min() > 15
    assert min(snr_db(default, angle, user) for user, angle in enumerate(angles)) > 30


def test_the_seed_decides_the_channels(scene):
    assert np.array_equal(scene(seed=5).channels(), scene(seed=5).channels())
    assert not np.allclose(scene(seed=5).channels(), scene(seed=6).channels())


@pytest.mark.parametrize("spacing", [0.3, 0.5])
def test_a_user_is_at_its_stated_angle_and_gain(scene, spacing):
    placed = scene(users=[{"id": "a", "angle_deg": 25, "gain_db": -3}, "b", 7], spacing=spacing)
    assert placed.users == ("a", "b", "7")
    assert best_angle(placed) == pytest.approx(25, abs=0.2)
    assert snr_db(placed, 25) == pytest.approx(18 - 3 + 10 * np.log10(64), abs=0.3)


def test_a_planar_array_sees_elevation(scene):
    planar = scene(
        rows=8, users=[{"id": "a", "angle_deg": 30, "elevation_deg": -20, "gain_db": 40}]
    )
    h = planar.channels()[0]
    steps = np.angle([h[1] / h[0], h[8] / h[0]]) / np.pi
    assert steps == pytest.approx([0.5 * np.cos(np.radians(20)), -np.sin(np.radians(20))], abs=0.01)
    assert planar.angle_deg("a") == pytest.approx(30)


def test_a_user_walks_to_and_fro_and_goes_on_from_where_it_is_put(scene, clock):
    walking = scene(users=[{"id": "a", "angle_deg": 50, "drift_deg_per_s": 10}])
    for seconds, angle in [(0, 50), (0.5, 55), (2, 45), (11, -55)]:
        clock.now += seconds
        assert walking.angle_deg("a") == pytest.approx(angle)
        assert best_angle(walking) == pytest.approx(angle, abs=0.3)
    walking.move("a", -10)
    clock.now += 1
    assert best_angle(walking) == pytest.approx(0, abs=0.3)


def test_a_blockage_takes_the_direct_path_and_leaves_the_rest(scene, clock):
    world = scene(users=[{"id": "a", "angle_deg": 25, "blocked_s": [[1, 2]]}, "b"], blockage_db=200)
    clear = world.channels()
    clock.now += 1
    blocked = world.channels()
    assert world.is_blocked("a")
    assert np.abs(clear - blocked)[0] == pytest.approx(np.full(64, 10 ** (18 / 20)))
    assert np.abs(blocked[0]).mean() > 0.1
    assert np.array_equal(blocked[1], clear[1])
    clock.now += 1
    assert np.array_equal(world.channels(), clear)


def test_clearing_a_user_ends_the_blockage_in_progress_but_not_the_next(scene, clock):
    world = scene(users=[{"id": "a", "angle_deg": 0, "blocked_s": [[0, 5], [6, 7]]}])
    before = snr_db(world, 0)
    world.block("a", False)
    assert snr_db(world, 0) > before + 20
    clock.now += 6
    assert world.is_blocked("a")


def test_unknown_users_and_impossible_angles_are_refused(scene):
    with pytest.raises(KeyError):
        scene().block("nobody", True)
    with pytest.raises(ValueError, match="±90°"):
        scene().move("ue-1", float("nan"))


def test_elements_radiate_their_offsets_and_dead_ones_nothing(scene, tmp_path):
    (tmp_path / "offsets.csv").write_text("0\n90\n-45\n10\n")
    ideal = scene(elements=4)
    faulty = scene(elements=4, offsets=tmp_path / "offsets.csv", dead_elements=[3])
    beam = ideal.array.weights(np.array([1, 20, 33, 60]))
    radiated = beam * np.exp(1j * np.radians([0, 90, -45, 0])) * [1, 1, 1, 0]
    assert faulty.channels().conj() @ beam == pytest.approx(ideal.channels().conj() @ radiated)
    with pytest.raises(FileError, match="4 offsets for 64 elements"):
        scene(offsets=tmp_path / "offsets.csv")


def test_random_errors_have_their_stated_spread(scene):
    response = scene(elements=1024, phase_error_deg=20, gain_error_db=2).response
    assert np.degrees(np.angle(response)).std() == pytest.approx(20, rel=0.1)
    assert np.std(20 * np.log10(np.abs(response))) == pytest.approx(2, rel=0.1)


def test_snapshots_play_in_a_loop(scene, clock, walk):
    playing = scene(**walk, users=["car"], snapshot=1, snapshot_ms=10)
    for angle in [20, 30, 10, 20, 30]:
        assert best_angle(playing) == pytest.approx(angle, abs=0.1)
        clock.now += 0.01


def test_a_count_picks_users_within_reach(scene, walk):
    assert scene(**walk).users == ("car", "bus")
    assert {scene(**walk, users=1, seed=seed).users for seed in range(9)} == {("car",), ("bus",)}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"users": 4}, "2 users are within reach, not 4"),
        ({"users": ["van"]}, "no user 'van'; its users begin 'car'"),
        ({"snapshot": 3}, "from 0 to 2"),
        ({"broadside_deg": 180}, "behind the array"),
    ],
)
def test_what_a_ray_file_lacks_is_named(scene, walk, settings, message):
    with pytest.raises(FileError, match=message):
        scene(**walk | settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"users": ["a", "a"]}, "listed twice"),
        ({"users": 5000}, "4096"),
        ({"users": [{"id": "a", "blocked_s": [[2, 1]]}]}, "end after it starts"),
        ({"rows": 5}, "equal rows"),
        ({"dead_elements": [64]}, "0 to 63"),
        ({"snapshot_ms": 10}, "need a ray file"),
        ({"snr_db": float("nan")}, "finite"),
    ],
)
def test_bad_settings_get_one_clear_error(settings, message):
    with pytest.raises(ValidationError, match=message) as caught:
        SimSettings(**settings)
    assert caught.value.error_count() == 1
