"""A real browser, and a real service for it to visit."""

import shutil
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.console.tab import PATIENCE_MS, Tab
from tests.processes import service

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


# No wider scope: Playwright runs an event loop in this thread, which would break async tests.
@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("chromium is not on PATH; on Debian, install the package chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=QUIET) as launched,
    ):
        yield launched


@pytest.fixture(scope="module")
def running(request, tmp_path_factory):
    """A service on the test module's CONFIG, or on the default cell if it has none."""
    config = getattr(request.module, "CONFIG", None)
    with service(tmp_path_factory.mktemp("service"), config) as process:
        yield process


@pytest.fixture
def visit(browser):
    """Opens a page. Every test that does so also checks for errors and for foreign requests."""
    tabs = []
    with ExitStack() as contexts:

        def open_tab(origin, path="/", refusals_expected=False, **options):
            options = {"viewport": {"width": 1280, "height": 1000}} | options
            page = contexts.enter_context(browser.new_context(**options)).new_page()
            tab = Tab(page, origin, refusals_expected)
            tabs.append(tab)
            tab.page.goto(origin + path)
            return tab

        yield open_tab
        for tab in tabs:
            tab.assert_clean()
