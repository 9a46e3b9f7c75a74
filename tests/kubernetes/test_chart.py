"""What the chart renders and what it refuses. Nothing runs."""

import re

import kubernetes_validate
import pytest

from tests.kubernetes.chart import (
    EXAMPLE,
    FOLDER,
    SIM,
    HelmError,
    board,
    helm,
    of_kind,
    pod_of,
    render,
    selected,
    settings_of,
    site,
)

CURVE = {"key": "/keys/controller.key_secret", "peer": "/keys/board.key"}
NORTH = "bscontrol-shard-north"


def north(own=None, **cells):
    return {"shards": {"north": {"cells": cells} | (own or {})}}


PLACED = {
    "nodeSelector": {"site": "north"},
    "tolerations": [{"key": "radio", "operator": "Exists"}],
    "resources": {"limits": {"memory": "2Gi"}},
}
EVERYTHING = {
    "imagePullSecrets": [{"name": "registry"}],
    "shardDefaults": {"storage": {"className": "fast"}, "feeds": {"annotations": {"a": "1"}}},
    "shards": {"1": {"cells": {"a": board()}, **PLACED}},
    "router": {"service": {"type": "NodePort", "annotations": {"a": "1"}}, **PLACED},
    "podMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
}


@pytest.mark.parametrize("values", [{}, EXAMPLE, EVERYTHING], ids=["default", "manual", "all"])
def test_it_lints_and_fits_the_oldest_and_newest_schemas(values):
    helm("lint", "--strict", FOLDER, values=values)
    for (kind, _), each in render(values).items():
        assert kind != "Secret"
        if kind != "PodMonitor":  # the operator's own kind, for which there is no schema here
            for version in ("1.25", "1.37"):
                kubernetes_validate.validate(each, version, strict=True)


def test_each_service_leads_to_one_deployment():
    objects = render(EXAMPLE)
    for name, service in of_kind(objects, "Service").items():
        (target,) = selected(objects, service["spec"]["selector"])
        assert target == name.replace("-feeds-", "-shard-")
        (container,) = pod_of(objects, target)["containers"]
        named = {port["name"]: port["containerPort"] for port in container["ports"]}
        for port in service["spec"]["ports"]:
            assert "targetPort" not in port or named[port["targetPort"]] == port["port"]


def test_a_volume_has_one_writer():
    objects = render(EXAMPLE)
    claims = of_kind(objects, "PersistentVolumeClaim")
    assert len(claims) == len(EXAMPLE["shards"])
    for name in claims:
        spec = objects["Deployment", name.replace("-data-", "-shard-")]["spec"]
        assert (spec["replicas"], spec["strategy"]) == (1, {"type": "Recreate"})


def test_the_service_reads_the_cells_as_they_were_written(tmp_path):
    users = ["ü\"<'\\ #\n", {"id": "b", "angle_deg": -1e-7, "blocked_s": [[1, 2.5]]}]
    cells = {
        "default": SIM | {"users": 5, "seed": 10**12, "iq": True},
        "a.B-ü": SIM | {"users": users},
        "fenced": board(curve=CURVE, allow_plain=False, wiring={"order": [2, 1]}),
        "open": board("other", feed=">tcp://other:5556", fence=False),
    }
    own = {"keySecret": "keys", "settings": {"keep_rounds": 10**8, "log_level": "error"}}
    read = settings_of(render(north(own, **cells)), NORTH, tmp_path)
    assert (read.keep_rounds, read.log_level) == (10**8, "error")
    cells["fenced"]["fence"] = True
    assert read.cells == {name: type(read.cells[name])(**cell) for name, cell in cells.items()}


def test_the_feeds_service_has_every_port_that_a_cell_binds():
    meters = [
        {"user": "a", "endpoint": "@tcp://*:7000"},
        {"user": "b", "endpoint": "tcp://meter:7001"},
    ]
    dialling = board(command="@tcp://0.0.0.0:6000", feed=">tcp://b:6001", on_air="tcp://*:6002")
    objects = render(site(north={"a": board(meters=meters), "b": dialling}, south={"c": SIM}))
    ports = objects["Service", "bscontrol-feeds-north"]["spec"]["ports"]
    assert [port["port"] for port in ports] == [5556, 6000, 6002, 7000]
    assert ("Service", "bscontrol-feeds-south") not in objects


def test_a_shards_own_values_reach_no_other():
    values = site(north={"a": SIM}, south={"b": SIM}) | {"shardDefaults": {"keySecret": "keys"}}
    values["shards"]["north"] |= {"keySecret": "", "resources": {"requests": {"cpu": 2}}}
    objects = render(values)
    own, other = (pod_of(objects, name) for name in (NORTH, "bscontrol-shard-south"))
    assert own["containers"][0]["resources"]["requests"] == {"cpu": 2, "memory": "1Gi"}
    assert other["containers"][0]["resources"]["requests"] == {"cpu": 1, "memory": "1Gi"}
    assert ["secret" in pod["volumes"][-1] for pod in (own, other)] == [False, True]


def test_the_router_waits_as_long_as_it_is_told():
    for values, seconds in (({}, 3600), ({"router": {"timeoutSeconds": 10**6}}, 10**6)):
        config = render(values)["ConfigMap", "bscontrol"]["data"]["nginx.conf"]
        assert f"proxy_read_timeout {seconds}s;" in config


OPEN_METER = [{"user": "a", "endpoint": "@tcp://*:7000"}]
KEYS = {"keySecret": "keys"}
MISTAKES = {
    "north.cells.a and shards.south.cells.a have one name": site(
        north={"a": SIM}, south={"a": SIM}
    ),
    "cells.Lab and shards.north.cells.lab have one name": north(lab=SIM, Lab=SIM),
    "both steer tcp://board:5555": site(north={"a": board()}, south={"b": board("Board")}),
    "a.feed and shards.north.cells.b.feed both bind port 5556": north(a=board(), b=board("b")),
    "a.on_air both bind port 5556": north(a=board(on_air="tcp://0.0.0.0:5556")),
    "the API and shards.north.cells.a.feed both bind": north(a=board(feed="tcp://*:8000")),
    "only root can bind port 80": north(a=board(feed="tcp://*:80")),
    "there is no port 65536": north(a=board(feed="tcp://*:65536")),
    "write tcp://*:5556": north(a=board(feed="tcp://127.0.0.1:5556")),
    "tcp://localhost:5555 is the pod itself": north(a=board("localhost")),
    "a.feed would be open to anyone": north(a=board(allow_plain=False)),
    "meters[0] would be open": north(
        KEYS, a=board(curve=CURVE, allow_plain=False, meters=OPEN_METER)
    ),
    "a.curve needs keySecret": north(a=board(curve=CURVE)),
    "/a/curve/key": north(KEYS, a=board(curve=CURVE | {"key": "controller.key_secret"})),
    "'peer'": north(KEYS, a=board(curve={"key": CURVE["key"]})),
    "'feed'": north(a={"driver": "zmq", "command": "tcp://board:5555"}),
    "/a/command": north(a=board(command="board:5555")),
    "'driver'": north(a={}),
    "'elments'": north(a=SIM | {"elments": 8}),
    "/a/bits": north(a=SIM | {"bits": 11}),
    "'token'": north({"settings": {"token": "in the open"}}, a=SIM),
    "'replicas'": north({"replicas": 2}, a=SIM),
    "/north/cells": north(),
    "'a b'": north(**{"a b": SIM}),
    "'North'": {"shards": {"North": {"cells": {"a": SIM}}}},
    "at most 63 characters": {"shards": {"n" * 48: {"cells": {"a": SIM}}}},
    "put the name in quotes": "shards: {north: {cells: {no: {driver: sim}}}}",
    "'shard'": {"shard": {}},
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_refused_by_name(words):
    with pytest.raises(HelmError, match=re.escape(words)):
        render(MISTAKES[words])
