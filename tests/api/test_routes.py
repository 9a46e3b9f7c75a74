import json
import re
from urllib.parse import quote

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from hw_drivers.array import Array

CELL = "/v1/cells/default"


def test_one_call_with_no_body_trains_a_beam(running, http):
    done = http.post(f"{CELL}/rounds").json()
    assert (done["status"], done["method"], done["applied"]) == ("ok", "auto", True)
    assert [user["id"] for user in done["users"]] == ["ue-1", "ue-2", "ue-3"]
    assert {"subarray", "multipath"} <= {candidate["method"] for candidate in done["candidates"]}
    assert done["min_snr_db"] == pytest.approx(done["bound_snr_db"], abs=2.5)
    assert http.get(f"{CELL}/beam").json()["codes"] == done["beam"]["codes"]
    (cell,) = http.get("/v1/cells").json()
    assert cell["array"] == {"elements": 64, "bits": 6, "spacing": 0.5, "rows": 1}
    assert sorted(cell["users"]) == ["ue-1", "ue-2", "ue-3"]
    assert json.loads(running.expect(f'"round": {done["id"]},'))["cell"] == "default"


def test_a_round_answers_alike_whether_or_not_fastapi_reads_its_body(http):
    body = json.dumps({"users": ["ue-2", "ue-1"], "method": "subarray", "apply": False})
    direct, solved = (
        http.post(f"{CELL}/rounds", content=body, headers={"Content-Type": kind})
        for kind in ("application/json", "application/x+json")
    )
    assert direct.headers["content-type"] == solved.headers["content-type"]
    for done in direct.json(), solved.json():
        assert (done["method"], done["applied"]) == ("subarray", False)
        assert [user["id"] for user in done["users"]] == ["ue-2", "ue-1"]
    assert [*direct.json()] == [*solved.json()]


def test_history_is_paged_and_a_round_holds_its_probes(http):
    newest = [http.post(f"{CELL}/rounds").json() for _ in range(5)][::-1]
    first = http.get(f"{CELL}/rounds", params={"limit": 2}).json()
    second = http.get(f"{CELL}/rounds", params={"limit": 3, "before": first["next_before"]}).json()
    assert first["rounds"] + second["rounds"] == newest
    assert http.get(f"{CELL}/rounds", params={"before": 2}).json()["next_before"] is None

    record = http.get(f"{CELL}/rounds/{newest[0]['id']}").json()
    assert sum(len(sweep["beams"]) for sweep in record["sweeps"]) == record["probes"]
    search = record["sweeps"][0]
    assert [len(report["rssi_dbm"]) for report in search["reports"]] == [len(search["beams"])] * 3


@pytest.mark.parametrize("name", ["video", "a/b", "ü 1?#%", "<b>'\";--", "x/activate"])
def test_any_name_stays_text(http, name):
    group, user = (f"{CELL}/{kind}/{quote(name, safe='')}" for kind in ("groups", "users"))
    assert http.put(group, json={"users": ["ue-1", name]}).json()["name"] == name
    assert http.put(user, json={"offset_db": 3}).json()["id"] == name
    done = http.post(f"{CELL}/rounds", json={"group": name}).json()
    assert [(user["id"], user["status"]) for user in done["users"]][1] == (name, "silent")
    assert http.post(f"{group}/activate").json()["group"] == name
    assert name in [group["name"] for group in http.get(f"{CELL}/groups").json()]
    assert (http.delete(group).status_code, http.delete(user).status_code) == (204, 204)
    assert (http.get(group).status_code, http.get(user).status_code) == (404, 404)


def test_events_tell_of_the_beam_and_its_round(http):
    with http.stream("GET", "/v1/events") as stream:
        assert stream.headers["content-type"].startswith("text/event-stream")
        done = http.post(f"{CELL}/rounds").json()
        lines = (line for line in stream.iter_lines() if line.startswith(("event", "data")))
        kinds_and_data = [next(lines).partition(": ")[2] for _ in range(4)]
    assert kinds_and_data[::2] == ["beam", "round"]
    assert json.loads(kinds_and_data[3]) == {"type": "round", "cell": "default", "data": done}


def test_metrics_count_rounds_and_hold_no_outside_text(http):
    def samples():
        families = text_string_to_metric_families(http.get("/metrics").text)
        return [sample for family in families for sample in family.samples]

    def rounds():
        return sum(s.value for s in samples() if s.name == "bscontrol_rounds_total")

    before = rounds()
    http.post(f"{CELL}/rounds", json={"users": ["ue-1", "stranger"]})
    http.post(f"{CELL}/reports", json={"sweep": 1, "user": "stranger", "rssi_dbm": [-60]})
    assert rounds() == before + 1
    assert "stranger" not in http.get("/metrics").text


def test_reports_are_counted_one_by_one(http):
    before = http.get(CELL).json()["dropped_reports"]
    late = {"sweep": 1, "user": 7, "rssi_dbm": [-60], "vendor": "ignored"}
    receipt = http.post(f"{CELL}/reports", json=[late, {**late, "rssi_dbm": [4000]}, 5])
    assert (receipt.status_code, receipt.json()["dropped"]) == (202, 3)
    after = http.get(CELL).json()["dropped_reports"]
    assert {c: after[c] - before.get(c, 0) for c in after} == {
        "stale": 1,
        "units": 1,
        "malformed": 1,
    }


def test_design_answers_with_channels_that_give_its_snr(http):
    array = Array(36, 5)
    rng = np.random.default_rng(1)
    probes = rng.integers(0, 32, (150, 36)).astype(np.int16)
    logged = 10 * array.steering(array.direction(10.0))
    rssi_dbm = -90 + 10 * np.log10(np.abs(array.weights(probes) @ logged.conj()) ** 2 + 1)
    given = 8 * array.steering(array.direction(-50.0))
    request = {
        "array": {"elements": 36, "bits": 5},
        "probes_deg": (array.degrees(probes) - 720).tolist(),
        "noise_dbm": -90,
        "users": [
            {"id": "angle", "angle_deg": 40, "path_snr_db": 18},
            {"id": "channel", "channel": [[z.real, z.imag] for z in given]},
            {"id": "logged", "rssi_dbm": rssi_dbm.round().tolist()},
        ],
    }
    design = http.post("/v1/design", json=request).json()
    beam = array.weights(np.array(design["beam"]["codes"]))
    told = np.array([user["channel"] for user in design["users"]]) @ [1, 1j]
    true = np.array([10 ** (18 / 20) * array.steering(array.direction(40.0)), given, logged])
    told_db, true_db = (20 * np.log10(np.abs(h.conj() @ beam)) for h in (told, true))
    assert told_db.min() == pytest.approx(design["min_snr_db"], abs=0.01)
    assert true_db == pytest.approx(told_db, abs=0.5)
    assert true_db.min() > design["bound_snr_db"] - 1.5


def test_a_simulated_user_can_be_moved(http):
    moved = http.patch(f"{CELL}/sim/users/ue-2", json={"angle_deg": 25}).json()
    assert moved == {"id": "ue-2", "angle_deg": 25, "blocked": False}
    (user,) = http.post(f"{CELL}/rounds", json={"users": ["ue-2"]}).json()["users"]
    assert user["angle_deg"] == pytest.approx(25, abs=0.5)


def test_the_reference_needs_no_internet(http):
    links = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", http.get("/docs").text)
    assert len(links) == 4
    for link in links:
        assert link.startswith("/")
        assert http.get(link).status_code == 200


def test_a_line_break_is_part_of_a_name(http):
    for name in ("a\n", "a\nb"):
        url = f"/v1/cells/default/users/{quote(name)}"
        assert http.put(url, json={}).json()["id"] == name
        http.delete(url).raise_for_status()
