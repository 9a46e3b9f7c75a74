import numpy as np
import pytest

from bscontrol.lab.pattern import gain_db, plot_pattern
from bscontrol.models import DesignRequest
from bscontrol.offline.requests import design
from hw_drivers.array import Array


def test_the_pattern_peaks_where_the_codes_steer():
    array, angles = Array(16, 6), np.arange(-90, 91)
    gains = gain_db(array, array.check(16 * np.arange(16) % 64), angles, 0)
    assert angles[gains.argmax()] == 30
    assert gains.max() == pytest.approx(10 * np.log10(16))


@pytest.mark.parametrize("rows", [1, 4])
def test_names_are_drawn_as_text(tmp_path, rows):
    matplotlib = pytest.importorskip("matplotlib")
    names = [r"$\oops$", "_hidden", "用户\x1b"]
    users = [
        {"id": name, "angle_deg": 30.0 * n, "path_snr_db": 9.0} for n, name in enumerate(names)
    ]
    request = DesignRequest(array={"elements": 16, "bits": 4, "rows": rows}, users=users)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot_pattern(request.array, design(request), tmp_path / "beam.svg")
    drawing = (tmp_path / "beam.svg").read_text()
    assert all(text in drawing for text in ("oops$: ", "_hidden: ", r"\u7528\u6237\x1b: "))
