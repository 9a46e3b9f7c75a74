"""A browser tab, with a record of what it asked for and complained of."""

from playwright.sync_api import expect

PATIENCE_MS = 30_000


class Tab:
    def __init__(self, page, origin, refusals_expected=False):
        self.page, self.origin = page, origin
        self.requests, self.errors = [], []
        self.refusals_expected = refusals_expected  # Chromium logs each one as an error
        page.set_default_timeout(PATIENCE_MS)
        page.on("request", lambda request: self.requests.append(request))
        page.on("pageerror", lambda error: self.errors.append(error.stack or error.message))
        page.on("console", self._logged)

    def _logged(self, message):
        refusal = message.text.startswith("Failed to load resource")
        if message.type in ("error", "warning") and not (refusal and self.refusals_expected):
            self.errors.append(message.text)

    def assert_clean(self):
        assert not self.errors, self.errors
        own = (f"{self.origin}/", "data:")
        foreign = [request.url for request in self.requests if not request.url.startswith(own)]
        assert not foreign, foreign

    def __getitem__(self, selector):
        return self.page.locator(selector)

    def role(self, role, name):
        return self.page.get_by_role(role, name=name, exact=True)

    def click(self, name):
        """Press a button, and wait for what it started."""
        self.role("button", name).click()
        self.settle()

    def settle(self):
        expect(self["[aria-busy]"]).to_have_count(0)

    def live(self):
        expect(self["#link"]).to_have_text("Link up")
        return self

    def row(self, user):
        return self["#users tr"].filter(has=self.page.get_by_title(user, exact=True))

    def overflow(self):
        """How many pixels the page is wider than the screen."""
        root = self["html"]
        return root.evaluate("root => root.scrollWidth - root.clientWidth")
