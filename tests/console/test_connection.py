"""The console through tokens, restarts, faults and floods."""

import re

import pytest
from playwright.sync_api import expect

from bscontrol.store.store import FILE_NAME
from tests.processes import bridge, free_endpoint, free_port, service, zmq_cell

pytestmark = pytest.mark.long

FULL, READ_ONLY = "full-s3cret", "read-s3cret"
CELL = "/v1/cells/default"


def test_tokens(visit, tmp_path):
    def enter(token):
        tab["#token"].fill(token)
        tab.page.keyboard.press("Enter")

    tokens = {"BSCONTROL_TOKEN": FULL, "BSCONTROL_READ_TOKEN": READ_ONLY}
    with service(tmp_path, env=tokens) as guarded:
        tab = visit(guarded.url, refusals_expected=True)
        enter("wrong")
        expect(tab["#token-fault"]).to_contain_text("does not accept")
        enter(f" {READ_ONLY} ")
        tab.live().click("Train")
        expect(tab["#notice"]).to_contain_text("read-only")
        tab.role("checkbox", "Block ue-1").click()
        tab.settle()
        expect(tab.role("checkbox", "Block ue-1")).not_to_be_checked()

        tab.click("Token")
        enter(FULL)
        tab.live().click("Train")
        expect(tab["#beam-source"]).to_have_text("round 1")
        tab.page.reload()
        expect(tab["#beam-source"]).to_have_text("round 1")
        tab.click("Token")
        tab.click("Forget token")
        expect(tab["#link"]).to_have_text("Token needed")
        expect(tab["#serving-pattern"]).to_be_hidden()
    assert not [request.url for request in tab.requests if "s3cret" in request.url]


def test_a_restart_is_survived_even_when_round_ids_repeat(visit, tmp_path_factory):
    port = ("--port", free_port())
    with service(tmp_path_factory.mktemp("before"), None, *port) as first:
        tab = visit(first.url, refusals_expected=True).live()
        tab.click("Train")
        expect(tab["#heat"]).to_have_accessible_name(re.compile("ue-3"))
        first.kill()
    expect(tab["#link"]).to_have_text("Reconnecting")

    other = '[cells.default]\ndriver = "sim"\nelements = 16\nusers = ["new"]'
    with service(tmp_path_factory.mktemp("after"), other, *port) as second:
        assert second.http.post(f"{CELL}/rounds").json()["id"] == 1
        tab.live()
        expect(tab["#alerts"]).to_be_empty()
        expect(tab["#array"]).to_contain_text("16 elements")
        expect(tab["#users th"]).to_have_text(["new"])
        expect(tab["#heat"]).to_have_accessible_name(re.compile("readings: new"))


def test_a_board_that_comes_and_goes(visit, tmp_path):
    endpoints = free_endpoint(), free_endpoint()
    with service(tmp_path, zmq_cell(*endpoints), ready=False) as waiting:
        tab = visit(waiting.url, refusals_expected=True)
        expect(tab["#alerts"]).to_contain_text(endpoints[0])
        with bridge(*endpoints):
            tab.live().click("Train")
            expect(tab["#polar .dot"]).to_have_count(3)
            expect(tab.page.get_by_role("slider")).to_have_count(0)
            expect(tab.role("columnheader", "Block")).to_be_hidden()
        expect(tab["#link"]).to_have_text("Link down")


def test_a_storage_problem_is_shown_and_beams_still_are(visit, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / FILE_NAME).write_bytes(b"not a database" * 100)
    with service(tmp_path) as damaged:
        tab = visit(damaged.url, refusals_expected=True).live()
        expect(tab["#alerts"]).to_contain_text(
            damaged.http.get("/healthz").json()["storage_problem"]
        )
        tab.click("Train")
        expect(tab["#serving-pattern"]).to_be_visible()
        expect(tab["#sweep"]).to_contain_text("not on record")
        tab.live()


def test_a_hidden_tab_asks_for_nothing_and_then_catches_up(visit, running):
    def set_hidden(hidden):
        tab.page.evaluate(
            """hidden => {
                Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
                document.dispatchEvent(new Event("visibilitychange"));
            }""",
            hidden,
        )

    tab = visit(running.url).live()
    tab.page.clock.install()
    tab.page.reload()
    tab.live()
    with tab.page.expect_event("requestfailed", lambda request: "/v1/events" in request.url):
        set_hidden(True)
    tab.requests.clear()
    done = running.http.post(f"{CELL}/rounds").json()
    tab.page.clock.run_for(60_000)
    assert tab.requests == []
    set_hidden(False)
    expect(tab["#beam-source"]).to_have_text(f"round {done['id']}")


def test_a_flood_of_rounds_costs_few_requests(visit, running):
    tab = visit(running.url).live()
    began = tab.page.evaluate("performance.now()")
    for _ in range(300):
        last = running.http.post(f"{CELL}/rounds").json()["id"]
    expect(tab["#beam-source"]).to_have_text(f"round {last}")
    expect(tab["#sweep-facts"]).to_contain_text(f"round {last} ")
    seconds = (tab.page.evaluate("performance.now()") - began) / 1000
    assert sum("/rounds/" in request.url for request in tab.requests) <= seconds + 2


def test_history_is_bounded_and_keeps_the_dips(visit, running):
    kept = visit(running.url).page.evaluate(
        """async () => {
            const { record } = await import("/console/history.js");
            const history = [];
            for (let at = 0; at < 1e5; at++) record(history, { at, least: at === 99001 ? 3 : 30 });
            return history.map((sample) => sample.least);
        }"""
    )
    assert (len(kept), kept.count(3)) == (1200, 1)
