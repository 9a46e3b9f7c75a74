"""The chart, rendered by Helm's own library."""

import helm_python
import yaml

from tests.manual import ROOT

FOLDER = ROOT / "docker" / "chart"


def render(values, release="bscontrol"):
    """Every object, by its kind and name."""
    with helm_python.Chart.load(FOLDER) as chart:
        chart.validate_schema(values)
        files = chart.render(values, name=release)
    found = [each for text in files.values() for each in yaml.load_all(text, yaml.CSafeLoader)]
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
