"""The console and the API reference, both from installed files: labs often have no internet."""

from pathlib import Path

from fastapi import FastAPI, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse
from fastapi.staticfiles import StaticFiles
from starlette.types import Scope

_CONSOLE = Path(__file__).with_name("console")
# No framing, or a page of another origin could have the user click on ours.
_NO_FRAMES = "frame-ancestors 'none'"
_CONSOLE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; "
        f"require-trusted-types-for 'script'; {_NO_FRAMES}"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",  # or an upgrade could mix the modules of two releases
}


class _ConsoleFiles(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(_CONSOLE_HEADERS)
        return response


def add_pages(app: FastAPI) -> None:
    @app.get("/", include_in_schema=False)
    async def console() -> FileResponse:
        return FileResponse(_CONSOLE / "index.html", headers=_CONSOLE_HEADERS)

    @app.get("/docs", include_in_schema=False)
    async def reference() -> HTMLResponse:
        page = get_swagger_ui_html(
            openapi_url="/openapi.json",
            title="bscontrol API",
            swagger_js_url="/swagger/swagger-ui-bundle.js",
            swagger_css_url="/swagger/swagger-ui.css",
            swagger_favicon_url="/swagger/favicon-32x32.png",
            swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
        )
        page.headers["Content-Security-Policy"] = _NO_FRAMES
        return page

    app.mount("/console", _ConsoleFiles(directory=_CONSOLE))
    app.mount("/swagger", StaticFiles(packages=[("fastapi_swagger", "resources")]))
