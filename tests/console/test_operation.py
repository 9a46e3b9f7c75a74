"""What an operator does in the console, checked against what the service then holds."""

import re

import pytest
from playwright.sync_api import expect

from tests.processes import cell_table, eventually

pytestmark = pytest.mark.long

HOSTILE = [
    "<img src=x onerror=alert(1)>",
    '"><script>alert(1)</script>',
    "../beam?a=1#b%2F",
    "__proto__",
    "\u202egnp.exe",
    "W" * 128,
]
PLAIN = ["train", "groups", "offset", "drag", "touch", "block", "keys", "outside", "one", "two"]
CONFIG = "".join(
    [
        *(cell_table(name, driver="sim", track_interval_ms=20) for name in PLAIN),
        cell_table("still", driver="sim"),
        cell_table("hostile", driver="sim", users=HOSTILE),
        cell_table("crowd", driver="sim", users=40),
        cell_table("deaf", driver="sim", report_loss=1.0),
    ]
)


@pytest.fixture
def console(visit, running):
    """Opens the console on a cell. Gives the tab, and a function that reads the cell's API."""

    def open_cell(name, **options):
        tab = visit(running.url, f"/#cell={name}", **options).live()
        return tab, lambda path: running.http.get(f"/v1/cells/{name}/{path}").json()

    return open_cell


def figure(value, sign=""):
    """The console rounds halves as JavaScript does, so either neighbour will do."""
    texts = {f"{value + nudge:{sign}.1f}".replace("-", "−") for nudge in (-1e-6, 1e-6)}
    return re.compile(f"^({'|'.join(map(re.escape, texts))})( dB)?$")


def expect_seen_near(tab, user, angle):
    def is_near():
        text = tab.row(user).locator("[data-name='Seen at']").text_content()
        return text.endswith("°") and abs(float(text[:-1].replace("−", "-")) - angle) < 1

    eventually(is_near, timeout=30)


def test_training_shows_the_round_beside_the_papers_beam(console):
    tab, read = console("train")
    expect(tab.role("heading", "No beam yet")).to_be_visible()
    tab.click("Train")
    (done,) = read("rounds")["rounds"]
    (paper,) = (c["min_snr_db"] for c in done["candidates"] if c["method"] == "subarray")
    expect(tab["#welcome"]).to_be_hidden()
    expect(tab["#weakest"]).to_have_text(figure(done["min_snr_db"]))
    expect(tab["#lead"]).to_have_text(figure(done["min_snr_db"] - paper, "+"))
    expect(tab["#gap"]).to_have_text(figure(abs(done["bound_snr_db"] - done["min_snr_db"])))
    costliest = max(done["users"], key=lambda user: user["cost_db"])
    expect(tab["#costliest"]).to_have_text(figure(costliest["cost_db"], "+"))
    expect(tab["#costliest-note"]).to_contain_text(costliest["id"])
    expect(tab["#weakest-age"]).to_have_text(re.compile(r"^\d+ s ago"))
    expect(tab.row(done["limiting_user"])).to_contain_text("limiting")
    expect(tab["#timeline"]).to_have_accessible_name(re.compile(f"^{done['limiting_user']} is"))
    expect(tab["#sweep-facts"]).to_have_text(f"round 1 · {done['probes']} probes")
    expect(tab["#paper-pattern"]).to_be_visible()

    tab.role("combobox", "Method").select_option("subarray")
    tab.click("Train")
    assert read("rounds/2")["method"] == "subarray"
    expect(tab["#lead-note"]).to_have_text("it is serving")
    expect(tab["#paper-pattern"]).to_be_hidden()


def test_a_group_from_creation_to_deletion(console):
    tab, read = console("groups")
    tab.click("New group")
    tab.role("textbox", "Name").fill("video")
    tab.click("Save")
    expect(tab["#group-fault"]).to_contain_text("at least one member")
    tab.role("checkbox", "ue-1").check()
    tab.role("checkbox", "ue-3").check()
    tab.role("combobox", "Training method").select_option("multipath")
    tab.click("Save")
    expect(tab.role("button", "Activate group video")).to_be_disabled()
    tab.click("Train group video")
    group = read("groups/video")
    assert (group["users"], group["method"]) == (["ue-1", "ue-3"], "multipath")
    expect(tab.row("ue-2")).to_contain_text("idle")

    tab.click("Train")
    expect(tab["#groups .badge"]).to_be_hidden()
    tab.click("Activate group video")
    assert read("beam")["codes"] == group["beam"]["codes"]
    expect(tab["#groups .badge"]).to_be_visible()
    expect(tab["#sweep-facts"]).to_contain_text("round 1")
    tab.role("checkbox", "Track group video").check()
    expect(tab["#beam-source"]).to_contain_text("following")

    tab.click("New group")
    tab.role("textbox", "Name").fill("video")
    tab.click("Save")
    expect(tab["#group-fault"]).to_contain_text("has that name already")
    tab.click("Cancel")
    tab.click("Edit group video")
    tab.role("checkbox", "ue-3").uncheck()
    tab.role("textbox", "Another user’s name").fill("absent, for now")
    tab.click("Save")
    group = read("groups/video")
    assert (group["users"], group["track"]) == (["ue-1", "absent, for now"], True)
    expect(tab.row("absent, for now")).to_contain_text("silent")

    tab.page.once("dialog", lambda question: question.dismiss())
    tab.click("Delete group video")
    assert len(read("groups")) == 1
    tab.page.once("dialog", lambda question: question.accept())
    tab.click("Delete group video")
    expect(tab["#no-groups"]).to_be_visible()
    assert read("groups") == []


def test_an_offset_leaves_the_users_noise_floor_alone(console, running):
    tab, read = console("offset")
    running.http.put("/v1/cells/offset/users/ue-2", json={"noise_dbm": -88.0})
    field = tab.role("spinbutton", "Offset of ue-2 in dB")
    for typed in ("4.5", "600"):
        field.fill(typed)
        field.press("Enter")
        tab.settle()
    user = read("users/ue-2")
    assert (user["offset_db"], user["noise_dbm"]) == (4.5, -88.0)
    field.blur()
    expect(field).to_have_value("4.5")


def test_one_click_has_the_beam_follow_a_dragged_user(console):
    tab, read = console("drag")
    tab.click("Train and follow")
    expect(tab["#polar-hint"]).to_contain_text("the beam follows")
    tab.role("slider", "Angle of ue-2").hover()
    face = tab["#polar .face"].bounding_box()
    tab.page.mouse.down()
    # One part left of the centre for every three above it is −18.4°.
    tab.page.mouse.move(
        face["x"] + face["width"] / 2 - 60, face["y"] + face["height"] - 180, steps=9
    )
    tab.page.mouse.up()
    expect_seen_near(tab, "ue-2", -18.4)
    eventually(lambda: abs(read("sim/users")[1]["angle_deg"] + 18.4) < 0.3, timeout=30)
    tab.click("Stop following")
    assert read("groups/console")["track"] is False


def test_a_finger_drags_a_user_and_not_the_page(console):
    tab, read = console("touch", viewport={"width": 360, "height": 640}, has_touch=True)
    tab.click("Train")
    expect(tab["#polar-hint"]).to_contain_text("dragged")
    tab.role("slider", "Angle of ue-1").hover()  # which waits until it is at rest
    pin, face = (tab[part].first.bounding_box() for part in (".pin .head", "#polar .face"))
    start = {"x": pin["x"] + pin["width"] / 2, "y": pin["y"] + pin["height"] / 2}
    above_centre = {"x": face["x"] + face["width"] / 2, "y": face["y"] - 60}
    screen = tab.page.context.new_cdp_session(tab.page)
    for kind, points in (("Start", [start]), ("Move", [above_centre]), ("End", [])):
        screen.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    eventually(lambda: abs(read("sim/users")[0]["angle_deg"]) < 1, timeout=30)
    assert tab.page.evaluate("scrollY") == 0


def test_blocking_a_user_has_it_retrained(console):
    tab, read = console("block")
    tab.click("Follow users")
    expect(tab["#beam-source"]).to_contain_text("following")
    before = read("rounds")["rounds"][0]
    tab.role("checkbox", "Block ue-1").check()
    expect(tab.role("slider", "Angle of ue-1")).to_have_attribute(
        "aria-valuetext", re.compile("blocked")
    )
    eventually(lambda: read("rounds")["rounds"][0]["id"] > before["id"], timeout=30)
    eventually(lambda: float(tab["#weakest"].text_content().replace("−", "-")) < 25, timeout=30)
    tab.click("Stop following")


def test_the_keyboard_is_enough(console):
    tab, read = console("keys")
    keys = tab.page.keyboard

    def tab_to(role, name):
        target = tab.role(role, name)
        for _ in range(40):
            if target.evaluate("element => element === document.activeElement"):
                return
            keys.press("Tab")
        pytest.fail(f"Tab never reaches {name}")

    tab_to("button", "Train and follow")
    keys.press("Enter")
    expect(tab.role("button", "Stop following")).to_be_focused()
    expect(tab.page.get_by_role("status")).to_contain_text("Following.")
    start = read("sim/users")[1]["angle_deg"]
    tab_to("slider", "Angle of ue-2")
    for key in ("PageDown", "PageDown", "ArrowLeft", "ArrowLeft"):
        keys.press(key)
    expect_seen_near(tab, "ue-2", start - 11)
    expect(tab.role("slider", "Angle of ue-2")).to_be_focused()

    tab_to("button", "New group")
    keys.press("Enter")
    keys.type("typed")
    tab_to("checkbox", "ue-1")
    keys.press("Space")
    keys.press("Enter")
    expect(tab.role("button", "New group")).to_be_focused()
    tab_to("button", "Train group typed")
    keys.press("Space")
    expect(tab["#beam-source"]).to_contain_text("typed")
    assert read("groups/typed")["users"] == ["ue-2", "ue-3"]


def test_what_a_scheduler_does_appears(console, running):
    tab, _ = console("outside")
    cell = "/v1/cells/outside"
    running.http.put(f"{cell}/groups/theirs", json={"users": ["ue-3"]})
    running.http.post(f"{cell}/rounds", json={"group": "theirs"})
    expect(tab["#groups .badge"]).to_be_visible()
    running.http.post(f"{cell}/rounds", json={"users": ["ue-1"], "apply": False})
    expect(tab["#sweep-facts"]).to_contain_text("round 2")
    expect(tab["#weakest-note"]).to_contain_text("ue-3")

    running.http.put(f"{cell}/beam", json={"codes": [0, 16, 32, 48] * 16})
    expect(tab["#beam-source"]).to_have_text("set by hand")
    expect(tab["#weakest-note"]).to_have_text("not measured")
    expect(tab["#phases"]).to_have_accessible_name(re.compile("0: 0°, 90°, 180°, 270°, 0°"))


def test_each_cell_has_its_own_view_and_address(console):
    tab, _ = console("one")
    tab.click("Train")
    expect(tab["#welcome"]).to_be_hidden()
    tab.role("combobox", "Cell").select_option("two")
    expect(tab["#welcome"]).to_be_visible()
    expect(tab["#timeline"]).to_have_accessible_name("No measurements yet")
    tab.page.go_back()
    expect(tab.role("combobox", "Cell")).to_have_value("one")
    expect(tab["#timeline"]).to_have_accessible_name(re.compile("is limiting"))


def test_a_refusal_shows_its_detail(console, running):
    tab, _ = console("deaf", refusals_expected=True)
    tab.click("Train")
    detail = running.http.post("/v1/cells/deaf/rounds").json()["detail"]
    expect(tab["#notice"]).to_contain_text(detail)
    expect(tab["#alerts"]).to_contain_text("served nobody")
    tab.click("Dismiss")
    expect(tab["#notice"]).to_be_hidden()


def test_a_crowd_is_paged_and_searched(console):
    tab, _ = console("crowd")
    expect(tab["#users th"]).to_have_text([f"ue-{n}" for n in range(1, 9)])
    tab.click("Next users")
    expect(tab["#users th"]).to_have_text([f"ue-{n}" for n in range(9, 17)])
    tab.role("searchbox", "Find users").fill("UE-4")
    expect(tab["#users th"]).to_have_text(["ue-4", "ue-40"])
    expect(tab.page.get_by_role("slider")).to_have_count(2)


def test_names_stay_text(console):
    tab, read = console("hostile")
    tab.click("Train")
    expect(tab["#heat"]).to_be_visible()
    assert sorted(tab["#users th"].all_text_contents()) == sorted(HOSTILE)
    for name in HOSTILE[:5]:
        tab.row(name).get_by_role("checkbox").check()
        tab.click("New group")
        tab.role("textbox", "Name").fill(name)
        tab.click("Save")
        expect(tab["#groups"].get_by_title(name, exact=True)).to_have_text(name)
    assert [user["blocked"] for user in read("sim/users")] == [True] * 5 + [False]
    assert sorted(group["name"] for group in read("groups")) == sorted(HOSTILE[:5])
    assert tab["main img, dialog img, body script"].count() == 0

    tab.click("New group")
    tab.role("textbox", "Name").fill("..")
    tab.click("Save")
    expect(tab["#group-fault"]).to_contain_text("cannot put the name")


@pytest.mark.parametrize(("name", "width"), [("hostile", 360), ("crowd", 360), ("hostile", 960)])
def test_nothing_scrolls_sideways(console, running, name, width):
    users = [user["id"] for user in running.http.get(f"/v1/cells/{name}/sim/users").json()]
    group = "G" * 128
    running.http.put(f"/v1/cells/{name}/groups/{group}", json={"users": users[-3:]})
    running.http.post(f"/v1/cells/{name}/rounds", json={"group": group})
    tab, _ = console(name, viewport={"width": width, "height": 700}, color_scheme="dark")
    expect(tab["#heat"]).to_be_visible()
    assert tab.overflow() == 0
    tab.click("New group")
    assert tab["#group-dialog"].evaluate("box => box.scrollWidth - box.clientWidth") == 0
    running.http.delete(f"/v1/cells/{name}/groups/{group}")


def test_the_dial_stays_put_when_its_hint_changes(console):
    tab, _ = console("still")
    boxes = [tab["#polar-box"].bounding_box()]
    for button, hint in (("Train", "can be dragged"), ("Follow users", "the beam follows")):
        tab.click(button)
        expect(tab["#polar-hint"]).to_contain_text(hint)
        boxes.append(tab["#polar-box"].bounding_box())
    assert len({box["height"] for box in boxes}) == 1
