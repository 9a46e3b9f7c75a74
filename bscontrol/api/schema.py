"""The OpenAPI schema. Errors in it are problem documents."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from bscontrol.api import problems
from bscontrol.models import DesignRequest
from hw_drivers.bridge.messages import ReportMessage

_REFUSALS = {
    "4XX": "The request must change; `detail` says how.",
    "5XX": "The board or storage failed, or the service is not ready; `detail` says which.",
}


def describe(app: FastAPI) -> dict[str, Any]:
    schema = get_openapi(
        title=app.title, version=app.version, description=app.description, routes=app.routes
    )
    content = {problems.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    for operations in schema["paths"].values():
        for operation in operations.values():
            for status, description in _REFUSALS.items():
                operation["responses"][status] = {"description": description, "content": content}
    models = schema["components"]["schemas"]
    for body in (DesignRequest, ReportMessage):  # their routes read them without FastAPI
        described = body.model_json_schema(ref_template="#/components/schemas/{model}")
        models = described.pop("$defs", {}) | {body.__name__: described} | models
    schema["components"]["schemas"] = dict(sorted(models.items()))
    schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    schema["security"] = [{}, {"token": []}]
    return schema
