"""A cell on a board whose beams are fixed."""

import json

import pytest
from pydantic_core import to_json

from bscontrol import models
from bscontrol.control.errors import ConflictError, InvalidRequestError
from bscontrol.offline import records
from bscontrol.offline.sweep_export import log_of_round, rssi_csv, slots_csv
from bscontrol.plans.plan import TaskError
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from tests.control.rig import USERS, bridged_rig, events_until, rig

FIXED = {"elements": 16, "slots": 64, "writable": False}
PAIR = models.RoundRequest(users=["b", "c"])


@pytest.fixture(params=[False, True], ids=["unknown", "known"])
def known(request):
    return request.param


async def test_a_round_is_recorded_exported_and_replayed(tmp_path, known):
    async with rig(tmp_path, state_codebook=known, **FIXED) as lab:
        done = await lab.cell.train(PAIR)
        assert (done.status, done.beam.slot) == ("ok", lab.board.sim.slots.on_air)
        assert done.beam.codes == (lab.board.holding if known else [])
        assert done.min_snr_db == pytest.approx(min(map(lab.true_snr_db().get, "bc")), abs=1)
    async with rig(tmp_path, state_codebook=known, **FIXED) as lab:
        exported = to_json(records.describe(*await lab.cell.record(done.id)))
    record = models.RoundRecord.model_validate_json(exported)
    again = records.replay(record)
    assert (again.retraced, again.beam, again.min_snr_db) == (True, done.beam, done.min_snr_db)
    assert slots_csv(record).count(b"\n") == 1 + done.probes
    assert rssi_csv(log_of_round(record), long=True).count(b"\n") == 1 + 2 * done.probes

    longer = json.loads(exported)
    longer["sweeps"].append(longer["sweeps"][-1])
    again = records.replay(models.RoundRecord.model_validate(longer))
    assert (again.retraced, again.beam) == (False, done.beam)
    longer["sweeps"][-1]["slots"][0] = 64
    with pytest.raises(TaskError, match="slots from 0 to 63"):
        records.replay(models.RoundRecord.model_validate(longer))
    with pytest.raises(TaskError, match="use auto"):
        records.replay(record, "blind")


async def test_a_beam_is_set_by_slot_and_by_codes_only_if_they_are_a_slots(tmp_path, known):
    async with rig(tmp_path, state_codebook=known, **FIXED) as lab:
        assert (await lab.cell.set_beam(models.BeamRequest(slot=9))).slot == 9
        ninth = lab.board.holding
        for wrong in (
            {"slot": 64},
            {"codes": [1, 9] * 8},
            {"slot": 3, "codes": ninth},
            {"codes": []},
        ):
            with pytest.raises(InvalidRequestError, match="only its 64 fixed beams"):
                await lab.cell.set_beam(models.BeamRequest(**wrong))
        if known:
            assert (await lab.cell.set_beam(models.BeamRequest(codes=ninth))).slot == 9
        with pytest.raises(ConflictError, match="no calibration"):
            await lab.cell.calibrate(models.CalibrationRequest(users=[USERS[0]]))
        lab.board.restart()
        await lab.board.until(lambda: lab.board.holding == ninth)
    async with rig(tmp_path, elements=16, slots=64) as other:
        assert (other.cell.info().beam is None) != known


@pytest.mark.parametrize(("lag_beams", "status"), [(0, "ok"), (3, "problem")])
async def test_the_doctor_checks_what_it_can_and_says_what_it_cannot(tmp_path, lag_beams, status):
    async with rig(tmp_path, lag_beams=lag_beams, **FIXED) as lab:
        diagnosis = await lab.cell.diagnose(models.DiagnosisRequest())
    found = {finding.check: finding for finding in diagnosis.findings}
    assert (found["sweep"].status, diagnosis.ok) == (status, not lag_beams)
    assert "64 fixed" in found["array"].detail


async def test_a_group_is_tracked_from_slot_to_slot_and_activated_again(tmp_path, known):
    async with rig(tmp_path, state_codebook=known, **FIXED) as lab:
        await lab.cell.put_group("g", models.GroupRequest(users=["c"], track=True))
        with lab.events() as reader:
            done = await lab.cell.train(models.RoundRequest(group="g"))
            lab.board.sim.scene.move("c", 29)
            seen = await events_until(
                reader, lambda event: event["data"].get("source") == "tracking"
            )
        assert max(event["data"]["probes"] for event in seen if event["type"] == "snr") <= 48
        await lab.cell.set_beam(models.BeamRequest(slot=0))
        assert 1 <= (await lab.cell.activate("g")).slot - done.beam.slot <= 3


async def test_a_slow_fixed_board_over_zeromq(tmp_path):
    board = SimDriver(SimSettings(users=USERS, beam_ms=0.5, max_beams=16, **FIXED))
    async with bridged_rig(tmp_path, board) as cell:
        done = await cell.train(PAIR)
        assert (done.status, done.beam.slot, done.beam.codes) == ("ok", board.slots.on_air, [])
        assert cell.info().link.writable is False


async def test_a_new_group_of_known_users_has_a_slot_with_no_round(tmp_path):
    async with rig(tmp_path, snr_db=30, **FIXED) as lab:
        await lab.cell.train(models.RoundRequest())
        lab.board.commands.clear()
        group = await lab.cell.put_group("g", models.GroupRequest(users=["b"]))
        assert (await lab.cell.activate("g")).slot == group.beam.slot
        assert lab.board.commands == ["apply"]
        assert group.min_snr_db == pytest.approx(lab.true_snr_db()["b"], abs=1)
        assert lab.cell.user("b").channel.best_snr_db == pytest.approx(group.min_snr_db, abs=1)
        lab.board.restart()
        assert lab.cell.user("b").channel.status == "suspect"
