"""The application, put together."""

from collections import defaultdict
from functools import cache
from importlib.metadata import version

from fastapi import FastAPI

from bscontrol.api import schema
from bscontrol.api.access import Access, AccessMiddleware
from bscontrol.api.admission import AdmissionMiddleware
from bscontrol.api.gate import Gate
from bscontrol.api.pages import add_pages
from bscontrol.api.problems import answer_with_problems
from bscontrol.api.retries import Answers
from bscontrol.api.routes import (
    board,
    cells,
    design,
    events,
    groups,
    health,
    members,
    reports,
    rounds,
    scheduling,
    simulator,
    users,
)
from bscontrol.api.verbs import HeadMiddleware

# Routes are matched in this order, so those within a round's time come first.
_PARTS = (
    scheduling,
    reports,
    rounds,
    members,
    groups,
    cells,
    users,
    board,
    simulator,
    design,
    events,
    health,
)


def create_app(access: Access) -> FastAPI:
    """Set `state.site` before the first request."""
    app = FastAPI(
        title="bscontrol",
        version=version("bscontrol"),
        description="Trains one multicast beam for a group of users, from their RSSI reports.",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False},
    )
    app.state.designs = Gate("designs", width=1, length=16)  # the other cores are the cells'
    app.state.candidates = defaultdict(lambda: Gate("designs of this cell", width=1, length=16))
    app.state.history = Gate("reads of recorded rounds", width=4, length=256)
    app.state.answers = Answers()
    for part in _PARTS:
        app.router.routes += part.router.routes  # an included router is matched twice a request
    add_pages(app)
    answer_with_problems(app)
    app.add_middleware(HeadMiddleware)
    app.add_middleware(AdmissionMiddleware)
    app.add_middleware(AccessMiddleware, access=access)
    app.openapi = cache(lambda: schema.describe(app))  # type: ignore[method-assign]
    return app
