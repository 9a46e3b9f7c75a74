"""The OpenAPI schema. Errors in it are problem documents."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from bscontrol.api import problems
from bscontrol.models import DesignRequest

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
    # The one body that FastAPI is not told of.
    design = DesignRequest.model_json_schema(ref_template="#/components/schemas/{model}")
    models = design.pop("$defs") | {"DesignRequest": design} | schema["components"]["schemas"]
    schema["components"]["schemas"] = dict(sorted(models.items()))
    schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    schema["security"] = [{}, {"token": []}]
    return schema
