"""A program written against the release. It makes every call of its client, on a default cell."""

import os
from pathlib import Path

import bscontrol
from bscontrol import models
from bscontrol.client import Client, ServiceError

assert Path(bscontrol.__file__).parents[1] == Path(os.environ["PYTHONPATH"])


def refusal(call, *arguments):
    try:
        call(*arguments)
    except ServiceError as error:
        return error
    raise AssertionError(f"{call.__name__}{arguments} was not refused")


with Client(os.environ["BSCONTROL_URL"]) as client, client.events() as events:
    assert client.ready()
    cell = client.cell()
    assert cell.info().array.elements == 64

    for method in ("auto", "subarray", "multipath", "blind"):
        done = cell.train(["ue-1", "ue-2"], method=method)
        assert (done.status, done.method, done.applied) == ("ok", method, True)
        assert cell.beam().codes == done.beam.codes
        record = cell.round(done.id)
        assert sum(len(sweep.beams) for sweep in record.sweeps) == done.probes
    assert cell.rounds(limit=1).rounds == [done]
    assert cell.rounds(before=done.id).rounds[0].id == done.id - 1
    assert {"subarray", "multipath"} <= {tried.method for tried in cell.train().candidates}
    assert cell.train(["ue-1", "absent"], max_probes=200, apply=False).status == "partial"
    failed = refusal(cell.train, [f"absent since round {done.id}"])
    assert (failed.status, failed.problem.round.status) == (409, "failed")

    assert cell.set_user("ue-1", noise_dbm=-89, offset_db=2).offset_db == 2
    assert cell.user("ue-1") in cell.users()
    cell.delete_user("ue-1")

    for name in ("video", "a/users/b", "a/activate", ".."):
        assert cell.set_group(name, ["ue-1", "ue-3"]).name == name
        trained = cell.train(group=name, apply=False)
        assert cell.activate(name).codes == trained.beam.codes
        assert [group.name for group in cell.groups() if group.active] == [name]
        cell.delete_group(name)
        assert refusal(cell.group, name).status == 404

    receipt = cell.report({"sweep": 1, "user": "ue-1", "rssi_dbm": [-60.0]})
    assert (receipt.accepted, receipt.dropped) == (0, 1)

    angles = {user.id: user.angle_deg for user in cell.train().users}
    known = [models.Reference(id=user, angle_deg=angle) for user, angle in angles.items()]
    assert cell.diagnose(known[0]).findings
    assert cell.calibrate(models.CalibrationRequest(users=known)) == cell.calibration()
    assert client.cells()[0].calibration == "fresh"
    cell.clear_calibration()

    request = models.DesignRequest(
        array=cell.info().array, users=[models.DesignUser(id="a", angle_deg=25, path_snr_db=18)]
    )
    assert client.design(request).limiting_user == "a"

    cell.set_group("walkers", ["ue-1", "ue-2"], track=True)
    cell.train(group="walkers")
    seen = set()
    while "snr" not in seen:
        seen.add(next(events).type)
    assert seen >= {"round", "beam", "user_lost"}
    assert cell.set_beam([0] * 64).source == "manual"
    cell.delete_group("walkers")
