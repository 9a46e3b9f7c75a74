"""Run as a module, this rewrites the committed schema."""

import json
from pathlib import Path

from bscontrol.api.access import Access
from bscontrol.api.app import create_app

COMMITTED = Path(__file__).parents[2] / "openapi" / "openapi.json"


def test_the_committed_schema_is_the_one_served(http):
    committed = json.loads(COMMITTED.read_text(encoding="utf-8"))
    assert http.get("/openapi.json").json() == committed, "run `make schema`"


def test_every_example_request_is_accepted(http):
    schema = http.get("/openapi.json").json()
    tried = 0
    for path, operations in schema["paths"].items():
        url = path.format(cell="default", group="video", user="ue-1", id=1)
        for method, operation in operations.items():
            body = operation.get("requestBody", {}).get("content", {}).get("application/json")
            if body is None:
                continue
            form = body["schema"].get("anyOf", [body["schema"]])[0]
            if "$ref" in form:
                form = schema["components"]["schemas"][form["$ref"].rpartition("/")[2]]
            for example in form["examples"]:
                answer = http.request(method, url, json=example)
                assert answer.is_success, (method, url, answer.text)
                tried += 1
    assert tried >= 10


if __name__ == "__main__":
    text = json.dumps(create_app(Access()).openapi(), indent=1, ensure_ascii=False)
    COMMITTED.write_text(text + "\n", encoding="utf-8")
