"""Designs whose parts fit together, as a schema cannot say, with values up to the very edges."""

import hypothesis.strategies as st
import pytest
from hypothesis import given, settings

from bscontrol.models import Design
from bscontrol.plans.methods import METHODS
from hw_drivers.limits import MAX_BITS, MAX_DBM, MIN_DBM
from tests.processes import service
from tests.stress import vitals

pytestmark = pytest.mark.long

dbm = st.floats(MIN_DBM, MAX_DBM) | st.integers(-90, -50)
angles = st.floats(-90, 90)


def exactly(count, items):
    return st.lists(items, min_size=count, max_size=count)


@st.composite
def designs(draw):
    rows, columns, probes = (draw(st.integers(*span)) for span in [(1, 3), (2, 5), (1, 30)])
    elements = rows * columns
    forms = [
        {"angle_deg": angles, "elevation_deg": angles, "path_snr_db": st.floats(-150, 150)},
        {"angle_deg": angles, "path_snr_db": st.floats(-150, 150)},
        {"channel": exactly(elements, exactly(2, st.floats(-1e10, 1e10)))},
        {"rssi_dbm": exactly(probes, dbm | dbm | st.none())},
    ]
    user = st.one_of(
        st.fixed_dictionaries(form, optional={"offset_db": st.floats(-60, 60)}) for form in forms
    )
    users = draw(st.lists(user, min_size=1, max_size=5))
    chance = draw(st.randoms(use_true_random=True))
    scale = draw(st.sampled_from([360, 1e-3, 1e308]))
    array = {"bits": draw(st.integers(1, MAX_BITS)), "spacing": draw(st.floats(0.01, 100))}
    return {
        "array": array | {"elements": elements, "rows": rows},
        "users": [user | {"id": number} for number, user in enumerate(users)],
        "method": draw(st.sampled_from(METHODS)),
        "probes_deg": [[scale * chance.random() for _ in range(elements)] for _ in range(probes)],
        "noise_dbm": draw(dbm),
        "floor_dbm": draw(st.none() | dbm),
    }


@pytest.mark.timeout(0)  # each request has its own limit
def test_any_design_gets_a_sound_beam_or_a_refusal(tmp_path, pytestconfig):
    served = []

    @settings(max_examples=10 * pytestconfig.getoption("examples"))
    @given(designs())
    def ask(request):
        answer = running.http.post("/v1/design", json=request)
        assert answer.status_code in (200, 422), vitals.errors_logged(running)[-1:]
        if answer.is_success:
            beam = Design.model_validate_json(answer.text).beam  # NaN would have become null
            assert len(beam.codes) == request["array"]["elements"]
            assert set(beam.codes) <= set(range(2**beam.bits))
            served.append(beam)

    with service(tmp_path) as running:
        ask()
    assert served
    assert [line for line in running.lines if '"level": "info"' not in line] == []
