"""What any board must do, simulated or physical. At least one user has to report."""

import secrets

import pytest


def train(http, cell, **request):
    answer = http.post(f"{cell}/rounds", json=request)
    assert answer.status_code == 200, answer.text
    return answer.json()


def served(done):
    return [user for user in done["users"] if user["status"] == "served"]


@pytest.fixture
def telling_board(board):
    if "holding" not in (board.hello(10_000) or {"holding": None}):
        pytest.skip("this board's hello does not say what it holds")
    return board


@pytest.fixture
def group(http, cell):
    path = f"{cell}/groups/hil-{secrets.token_hex(4)}"
    users = [user["id"] for user in served(train(http, cell, apply=False))]
    yield http.put(path, json={"users": users}).raise_for_status().json()["name"]
    http.delete(path).raise_for_status()


def test_the_doctor_finds_nothing_wrong(http, cell):
    findings = http.post(f"{cell}/diagnosis", json={}).raise_for_status().json()["findings"]
    assert findings
    assert [finding for finding in findings if finding["status"] == "problem"] == []


@pytest.mark.parametrize("method", ["subarray", "auto"])
def test_a_round_serves_everyone_who_reports(http, cell, method):
    done = train(http, cell, method=method)
    assert (done["status"], done["applied"]) == ("ok", True), done["users"]
    assert min(user["measured_snr_db"] for user in served(done)) > 0
    assert http.get(f"{cell}/beam").json()["codes"] == done["beam"]["codes"]


def test_the_air_bears_out_the_prediction(http, cell):
    users = served(train(http, cell))
    predicted = {user["id"]: user["predicted_snr_db"] for user in users}
    assert {user["id"]: user["measured_snr_db"] for user in users} == pytest.approx(
        predicted, abs=3
    )


def test_no_report_is_dropped_or_missing(http, cell):
    def losses():
        info = http.get(cell).json()
        return info["dropped_reports"], info["missing_reports"]

    before = losses()
    train(http, cell)
    assert losses() == before


def test_the_board_ends_on_the_trained_beam(http, cell, telling_board):
    done = train(http, cell)
    assert telling_board.holding() == done["beam"]["codes"]


def test_a_trial_round_leaves_the_board_on_its_beam(http, cell, telling_board, ramp):
    http.put(f"{cell}/beam", json={"codes": ramp(1)}).raise_for_status()
    assert telling_board.holding() == ramp(1)
    assert not train(http, cell, apply=False)["applied"]
    assert telling_board.holding() == ramp(1)


def test_activating_a_group_brings_its_beam_back(http, cell, telling_board, ramp, group):
    codes = train(http, cell, group=group)["beam"]["codes"]
    http.put(f"{cell}/beam", json={"codes": ramp(1)}).raise_for_status()
    http.post(f"{cell}/groups/{group}/activate").raise_for_status()
    assert telling_board.holding() == codes
