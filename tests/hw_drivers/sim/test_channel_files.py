import io

import numpy as np
import pytest

from hw_drivers.array import Array
from hw_drivers.files.text import FileError
from hw_drivers.sim.channel_files import read_channels, user_gains
from hw_drivers.sim.channels import complex_normal
from hw_drivers.sim.crowds import FixedUserError
from hw_drivers.sim.scene import Scene
from hw_drivers.sim.settings import SimSettings

ARRAY = Array(8, 3)
GAINS = np.array([4, 1e-4, 1, 0.25, 9])
ANGLES = [-40, 0, 10, 25, 50]
# Users × tones × elements.
WIDE = (ARRAY.steering(ARRAY.direction(ANGLES)) * GAINS[:, None] ** 0.5)[:, None] * [[1], [1j]]


def npy(array, save=np.save):
    save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "h.npy").write_bytes(content if isinstance(content, bytes) else npy(content))
        return tmp_path / "h.npy"

    return save


@pytest.mark.parametrize(
    ("array", "shape"),
    [
        (WIDE[:, 0], (1, 5, 8)),
        (WIDE[:, :1], (1, 5, 8)),
        (WIDE * 1e-200, (1, 5, 2, 8)),
        (WIDE * 1e200, (1, 5, 2, 8)),
        (np.asfortranarray(WIDE, ">c8"), (1, 5, 2, 8)),
        (np.stack([WIDE] * 3), (3, 5, 2, 8)),
    ],
)
def test_the_median_user_has_unit_gain_in_every_form(saved, array, shape):
    channels = read_channels(saved(array))
    assert channels.shape == shape
    assert user_gains(channels[-1]) == pytest.approx(GAINS, rel=1e-5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a .npy, .npz or .mat file"),
        (npy(WIDE, lambda file, h: np.savez(file, a=h, b=h)), "name an array"),
        (npy(WIDE)[:-1], "cut short"),
        (npy(WIDE).replace(b"(5,", b"((,"), "damaged"),
        (np.array([{}, 1j]), "Python objects"),
        (np.abs(WIDE), "float64 values, where channels are complex"),
        (WIDE[0, 0], r"the shape \(8,\) is not"),
        (WIDE[:0], "is not users"),
        (WIDE.T, "ends in 5 elements, but the array has 8"),
        (WIDE * 0, "every channel is zero"),
        (np.where(GAINS[:, None, None] == 1, np.nan, WIDE), r"at \(2, 0, 0\) is not a finite"),
        (np.ones((4097, 8), complex), "more users than the limit"),
    ],
    ids=range(12),
)
def test_bad_files(saved, content, message):
    with pytest.raises(FileError, match=message):
        read_channels(saved(content), 8)


def test_a_huge_file_is_refused(tmp_path):
    np.lib.format.open_memmap(tmp_path / "h.npy", "w+", np.complex64, (1000, 1000, 1000))  # sparse
    with pytest.raises(FileError, match="limit of 256 MiB"):
        read_channels(tmp_path / "h.npy")


def scene(path, clock=lambda: 0.0, **settings):
    return Scene(SimSettings(elements=8, channels=path, snr_db=20, **settings), clock)


def test_users_are_named_by_their_row_and_faint_ones_come_only_by_name(saved):
    path = saved(WIDE)
    assert scene(path).users == ("ue-1", "ue-3", "ue-4", "ue-5")
    assert scene(path, users=3).users == ("ue-1", "ue-3", "ue-4")
    named = scene(path, users=["ue-2", {"id": "ue-5", "gain_db": -10}])
    assert user_gains(named.channels()) == pytest.approx([0.01, 10])
    with pytest.raises(FileError, match="4 users are within reach, not 5"):
        scene(path, users=5)
    with pytest.raises(FileError, match="no user 'ue-6'"):
        scene(path, users=["ue-6"])


def test_a_user_has_an_angle_and_can_be_blocked_but_not_moved(saved):
    cell = scene(saved(WIDE))
    assert list(map(cell.angle_deg, cell.users)) == pytest.approx([-40, 10, 25, 50], abs=1)
    cell.block("ue-3", True)
    with pytest.raises(FixedUserError, match="'ue-1' cannot be moved"):
        cell.move("ue-1", 0)
    assert user_gains(cell.channels()) == pytest.approx([400, 0.1, 25, 900])


def test_snapshots_are_played(saved):
    path = saved(complex_normal(np.random.default_rng(0), (3, 2, 4, 8)))
    cell = scene(path, snapshot_ms=10, snapshot=1)
    played = [cell.channels(at) for at in (0, 0.01, 0.02)]
    assert np.allclose(played, 10 * read_channels(path)[[1, 2, 0]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"users": [{"id": "ue-1", "drift_deg_per_s": 1}]}, "no angle or drift"),
        ({"rays": "rays.csv"}, "drop rays"),
        ({"iq": True}, "narrow band"),
        ({"snapshot": 1}, "from 0 to 0"),
    ],
)
def test_settings_that_do_not_suit_the_file(saved, settings, message):
    with pytest.raises(ValueError, match=message):
        scene(saved(WIDE), **settings)
