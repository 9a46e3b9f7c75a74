"""The pages as a browser treats them: with no internet, and beside pages of other origins."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.long

CELL = "/v1/cells/default"
# The ways in which a page may send a change without asking the service first.
SENDERS = {
    "fetch": "url => { fetch(url, { method: 'POST', mode: 'no-cors' }) }",
    "beacon": "url => navigator.sendBeacon(url)",
    "form": """action => {
        const form = Object.assign(document.createElement("form"), { action, method: "post" });
        document.body.appendChild(form).submit();
    }""",
}


@pytest.fixture
def foreign_page(browser, tmp_path):
    """A page from another port of loopback."""
    (tmp_path / "index.html").write_text("<!doctype html><link rel=icon href=data:,><body>")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        with browser.new_page() as page:
            page.goto(f"http://127.0.0.1:{server.server_port}/")
            yield page
        server.shutdown()


def test_the_reference_renders_and_works_from_the_service_alone(visit, running):
    tab = visit(running.url, "/docs")
    expect(tab["[data-path='/v1/cells/{cell}/rounds']"].first).to_be_visible()
    tab["[data-path='/healthz']"].click()
    tab.role("button", "Execute").click()
    expect(tab[".live-responses-table"]).to_contain_text('"status": "ok"')


@pytest.mark.parametrize("sender", SENDERS)
def test_another_origin_cannot_train(foreign_page, running, sender):
    url = f"{running.url}{CELL}/rounds"
    with foreign_page.expect_response(url) as answer:
        foreign_page.evaluate(SENDERS[sender], url)
    assert answer.value.status == 403
    assert running.http.get(CELL).json()["beam"] is None


def test_another_origin_can_neither_set_a_beam_nor_read(foreign_page, running):
    outcomes = foreign_page.evaluate(
        """async cell => {
            const body = JSON.stringify({ codes: Array(64).fill(1) });
            const headers = { "Content-Type": "application/json" };
            const calls = [fetch(`${cell}/beam`, { method: "PUT", headers, body }), fetch(cell)];
            return (await Promise.allSettled(calls)).map((call) => call.status);
        }""",
        running.url + CELL,
    )
    assert outcomes == ["rejected", "rejected"]
    assert running.http.get(CELL).json()["beam"] is None


@pytest.mark.parametrize("path", ["/", "/console/index.html", "/docs"])
def test_another_origin_cannot_frame_a_page(foreign_page, running, path):
    with foreign_page.expect_console_message(lambda message: "frame-ancestors" in message.text):
        foreign_page.evaluate(
            "src => document.body.append(Object.assign(document.createElement('iframe'), { src }))",
            running.url + path,
        )
    assert foreign_page.frame_locator("iframe").locator("#train, #swagger-ui").count() == 0
