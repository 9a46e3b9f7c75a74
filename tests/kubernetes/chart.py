"""The chart, rendered by Helm."""

import json
import subprocess

import yaml

from bscontrol.config import load
from tests.manual import ROOT, blocks
from tests.processes import PATIENCE_S

FOLDER = ROOT / "docker" / "chart"
EXAMPLE = yaml.safe_load(blocks("kubernetes", "yaml")[0])
SIM = {"driver": "sim"}


class HelmError(Exception):
    pass


def board(host="board", **settings):
    endpoints = {"command": f"tcp://{host}:5555", "feed": "tcp://*:5556"}
    return {"driver": "zmq", "allow_plain": True} | endpoints | settings


def site(**cells_by_shard):
    return {"shards": {name: {"cells": cells} for name, cells in cells_by_shard.items()}}


def helm(*arguments, values=None):
    """What it prints, unless it fails or warns. Values may be the text of a file."""
    done = subprocess.run(
        ["helm", *arguments, *([] if values is None else ["--values", "-"])],
        input=values if isinstance(values, str) else json.dumps(values),
        capture_output=True,
        encoding="utf-8",
        timeout=PATIENCE_S,
    )
    if done.returncode or done.stderr:
        raise HelmError(done.stderr + done.stdout)
    return done.stdout


def render(values, release="bscontrol"):
    """Every object, by its kind and name."""
    found = list(yaml.load_all(helm("template", release, FOLDER, values=values), yaml.CSafeLoader))
    objects = {(each["kind"], each["metadata"]["name"]): each for each in found if each}
    assert len(objects) == sum(map(bool, found)), "two objects have one name"
    return objects


def of_kind(objects, kind):
    return {name: each for (its_kind, name), each in objects.items() if its_kind == kind}


def selected(objects, labels):
    """The Deployments whose pods have these labels."""
    return [
        name
        for name, each in of_kind(objects, "Deployment").items()
        if labels.items() <= each["spec"]["template"]["metadata"]["labels"].items()
    ]


def pod_of(objects, name):
    return objects["Deployment", name]["spec"]["template"]["spec"]


def settings_of(objects, name, folder):
    path = folder / "bscontrol.toml"
    path.write_text(objects["ConfigMap", name]["data"][path.name], encoding="utf-8")
    return load(path)
