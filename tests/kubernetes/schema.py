"""The chart's values.schema.json, whose cells are the service's own. `make schema` rewrites it."""

import json

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from bscontrol.config import MAX_CELLS, Settings, SimCell, ZmqCell
from tests.manual import ROOT

FILE = ROOT / "docker" / "chart" / "values.schema.json"

TEXT = {"type": "string"}
NAME = {"type": "string", "minLength": 1}
COUNT = {"type": "integer", "minimum": 1}
LABELS = {"type": "object", "additionalProperties": TEXT}
ENDPOINT = {"type": "string", "pattern": r"^[@>]?tcp://(\*|[\w.-]+|\[[\w:.%]+\]):[1-9]\d*$"}
KEY_FILE = {"type": "string", "pattern": "^/keys(/|$)"}


class _Bare(GenerateJsonSchema):
    """Only what refuses a value. TOML has no null."""

    def nullable_schema(self, schema):
        return self.generate_inner(schema["schema"])

    def sort(self, value, parent_key=None):
        if not isinstance(value, dict):
            return [self.sort(item) for item in value] if isinstance(value, list) else value
        notes = ("title", "description", "default", "format")
        dropped = () if parent_key == "properties" else notes
        return {key: self.sort(item, key) for key, item in value.items() if key not in dropped}


def table(required=(), **properties):
    closed = {"type": "object", "additionalProperties": False, "properties": properties}
    return closed | ({"required": list(required)} if required else {})


def ref(name):
    return {"$ref": f"#/definitions/{name}"}


def cell_definitions():
    _, made = models_json_schema(
        [(SimCell, "validation"), (ZmqCell, "validation")],
        ref_template="#/definitions/{model}",
        schema_generator=_Bare,
    )
    models = made["$defs"]
    models["UserSettings"]["type"] = ["object", "string"]  # a name stands for a table
    # In a pod, loopback's defaults reach nothing, and key files come from the Secret.
    models["ZmqCell"]["required"] = ["command", "feed"]
    models["ZmqCell"]["properties"] |= dict.fromkeys(["command", "feed", "on_air"], ENDPOINT)
    models["MeterSettings"]["properties"]["endpoint"] = ENDPOINT
    models["CurveSettings"]["properties"] |= dict.fromkeys(["key", "peer", "feed_peer"], KEY_FILE)
    models["CurveSettings"]["properties"]["allow"]["items"] = KEY_FILE
    models["CurveSettings"]["anyOf"] = [{"required": ["peer"]}, {"required": ["allow"]}]
    models["Cell"] = {
        "type": "object",
        "required": ["driver"],
        "properties": {"driver": {"enum": ["sim", "zmq"]}},
        "allOf": [
            {"if": {"required": ["driver"], "properties": {"driver": {"const": kind}}}, "then": of}
            for kind, of in {"sim": ref("SimCell"), "zmq": ref("ZmqCell")}.items()
        ],
    }
    return models


def values_schema():
    settings = Settings.model_json_schema(schema_generator=_Bare)["properties"]
    service = table(type={"enum": ["ClusterIP", "NodePort", "LoadBalancer"]}, annotations=LABELS)
    placing = {
        "resources": table(requests={"type": "object"}, limits={"type": "object"}),
        "nodeSelector": LABELS,
        "tolerations": {"type": "array"},
        "affinity": {"type": "object"},
    }
    shard = placing | {
        "keySecret": TEXT,
        "settings": table(
            **{key: settings[key] for key in ("keep_rounds", "keep_megabytes", "log_level")}
        ),
        "storage": table(size={"type": "string", "pattern": r"^[\d.]+[MGT]i?$"}, className=TEXT),
        "feeds": service,
    }
    cells = {
        "type": "object",
        "minProperties": 1,
        "maxProperties": MAX_CELLS,
        "propertyNames": {"pattern": r"^[\p{L}\p{Nd}_][\p{L}\p{M}\p{Nd}_.-]{0,63}$"},
        "additionalProperties": ref("Cell"),
    }
    values = table(
        ["image", "tokenSecret"],
        image=NAME,
        imagePullPolicy={"enum": ["Always", "IfNotPresent", "Never"]},
        imagePullSecrets={"type": "array", "items": table(["name"], name=NAME)},
        tokenSecret=NAME,
        shards={
            "type": "object",
            "propertyNames": {"pattern": "^[a-z0-9]([a-z0-9-]*[a-z0-9])?$"},
            "additionalProperties": table(["cells"], cells=cells, **shard),
        },
        shardDefaults=table(**shard),
        router=table(image=NAME, replicas=COUNT, timeoutSeconds=COUNT, service=service, **placing),
        podMonitor=table(
            enabled={"type": "boolean"},
            interval={"type": "string", "pattern": r"^\d+[smh]$"},
            labels=LABELS,
        ),
        **{"global": {"type": "object"}},  # Helm adds it to a chart that is part of another
    )
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "$comment": "Made by `make schema`, from tests/kubernetes/schema.py.",
        **values,
        "definitions": cell_definitions(),
    }


if __name__ == "__main__":
    FILE.write_text(json.dumps(values_schema(), indent=1) + "\n", encoding="utf-8")
