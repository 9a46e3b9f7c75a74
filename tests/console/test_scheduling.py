"""What the console makes of a scheduler's groups."""

import re

import pytest
from playwright.sync_api import expect

from tests.console.test_operation import figure
from tests.processes import cell_table, eventually

pytestmark = pytest.mark.long

CONFIG = "".join(
    [
        *(cell_table(name, driver="sim", users=6) for name in ("turns", "changed", "lines")),
        cell_table("crowd", driver="sim", users=24),
        cell_table("fixed", driver="sim", users=1, elements=16, slots=16, writable=False),
        cell_table("irregular", driver="sim", elements=16, irregular=True),
    ]
)
GROUPS = {"first": ["ue-1", "ue-2", "ue-3"], "second": ["ue-4", "ue-5", "ue-6"]}


def test_groups_in_turn_each_show_their_snr_and_the_view_stays_on_one(visit, running):
    http, cell = running.http, "/v1/cells/turns"
    tab = visit(running.url, "/#cell=turns").live()
    for name, users in GROUPS.items():
        http.put(f"{cell}/groups/{name}", json={"users": users})
        http.post(f"{cell}/rounds", json={"group": name, "apply": False})
    for row, group in enumerate(http.get(f"{cell}/groups").json()):
        expect(tab["#groups .level"].nth(row)).to_have_text(figure(group["min_snr_db"]))
        expect(tab["#groups .age"].nth(row)).to_contain_text("s ago")
    expect(tab["#timeline .user-name"]).to_have_count(2)

    def after_a_frame():
        for name in GROUPS:
            http.post(f"{cell}/groups/{name}/activate")
        return re.sub("[\u2068\u2069]", "", tab["#beam-source"].text_content())

    eventually(lambda: "in turn" in after_a_frame(), timeout=30)
    tab.click("Show group first")
    eventually(lambda: after_a_frame() == "group first, one of 2 in turn", timeout=30)
    assert {after_a_frame() for _ in range(10)} == {"group first, one of 2 in turn"}
    expect(tab["#beam-source"]).to_contain_text("second")  # once the turns have stopped


def test_a_group_with_new_members_is_not_serving(visit, running):
    http, cell = running.http, "/v1/cells/changed"
    http.put(f"{cell}/groups/g", json={"users": ["ue-1"]})
    http.post(f"{cell}/rounds", json={"group": "g"})
    tab = visit(running.url, "/#cell=changed").live()
    expect(tab["#groups .badge"]).to_have_text("serving")
    http.put(f"{cell}/groups/g/users/ue-2")
    expect(tab["#groups .badge"]).to_be_hidden()
    assert http.get(f"{cell}/beam").json()["group"] == "g"


def test_no_line_joins_rounds_for_other_users(visit, running):
    tab = visit(running.url, "/#cell=lines").live()
    for count, users in enumerate([["ue-1"], ["ue-1", "ue-2"], ["ue-1", "ue-3"]], 1):
        running.http.post("/v1/cells/lines/rounds", json={"users": users})
        unjoined = re.compile(f"^(M[^ML]+){{{count}}}$")
        expect(tab["#timeline .trace.user-0"]).to_have_attribute("d", unjoined)
    running.http.put("/v1/cells/lines/groups/g", json={"users": users, "track": True})
    running.http.post("/v1/cells/lines/rounds", json={"group": "g"})
    expect(tab["#timeline .trace.user-0"]).to_have_attribute("d", re.compile("L"))
    running.http.delete("/v1/cells/lines/groups/g")


def test_a_crowd_is_listed_by_cost_and_its_headline_names_nobody(visit, running):
    users = [f"ue-{n}" for n in range(1, 25)]
    done = running.http.post("/v1/cells/crowd/rounds", json={"users": [*users, "ghost"]}).json()
    tab = visit(running.url, "/#cell=crowd").live()
    costs = sorted((user["cost_db"] for user in done["users"][:24]), reverse=True)
    expect(tab["#users [data-name='Cost']"]).to_have_text([figure(cost) for cost in costs[:8]])
    expect(tab["#weakest-note"]).to_have_text("of 24 served")


def test_the_headline_rides_out_a_stray_reading_but_starts_anew_at_a_round(visit, running):
    shown = visit(running.url).page.evaluate(
        """async () => {
            const { steadyLeast } = await import("/console/history.js");
            const history = [];
            return [20, 20, 20, 12, 21, 27, 27].map((least, step) => {
                history.push({ at: 100 * step, least, tracked: step % 5 > 0 });
                return steadyLeast(history, history.at(-1));
            });
        }"""
    )
    assert shown == [20, 20, 20, 20, 20, 27, 27]


def test_a_fixed_beam_with_no_codes_shows_its_slot_and_its_snr(visit, running):
    done = running.http.post("/v1/cells/fixed/rounds").json()
    tab = visit(running.url, "/#cell=fixed").live()
    expect(tab["#polar-scale"]).to_contain_text(f"fixed beam {done['beam']['slot']},")
    expect(tab["#weakest"]).to_have_text(figure(done["min_snr_db"]))
    expect(tab["#heat"]).to_be_visible()
    running.http.put("/v1/cells/fixed/beam", json={"slot": done["beam"]["slot"] ^ 1})
    expect(tab["#weakest-note"]).to_have_text("not measured")


def test_withheld_angles_are_not_drawn(visit, running):
    done = running.http.post("/v1/cells/irregular/rounds").json()
    assert {user["angle_deg"] for user in done["users"]} == {None}
    tab = visit(running.url, "/#cell=irregular").live()
    expect(tab["#polar-scale"]).to_contain_text("angle is known")
    expect(tab["#polar .dot"]).to_have_count(0)
