import asyncio

import pytest

from bscontrol.control.errors import ConflictError, NotFoundError
from bscontrol.models import BeamRequest, GroupRequest, RoundRequest, UserRequest
from hw_drivers.limits import MAX_CELL_USERS
from tests.control.rig import events_until, rig


async def trained_group(lab, name, users, **settings):
    await lab.cell.put_group(name, GroupRequest(users=list(users), **settings))
    return await lab.cell.train(RoundRequest(group=name))


def updates(count):
    """A condition that the count-th tracking update meets."""
    seen = []

    def condition(event):
        if event["type"] == "snr" and not any(event is other for other in seen):
            seen.append(event)
        return len(seen) >= count

    return condition


async def test_activate_costs_one_command_and_no_training(tmp_path):
    async with rig(tmp_path) as lab:
        first = await trained_group(lab, "left", "a")
        await trained_group(lab, "right", "bc")
        lab.board.commands.clear()
        beam = await lab.cell.activate("left")
        assert lab.board.commands == ["apply"]
        assert lab.board.holding == beam.codes == first.beam.codes
        assert (beam.group, beam.round, beam.source) == ("left", first.id, "activate")
        assert [lab.cell.group(name).active for name in ("left", "right")] == [True, False]


async def test_a_round_uses_the_groups_method_unless_it_names_one(tmp_path):
    async with rig(tmp_path) as lab:
        assert (await trained_group(lab, "g", "ab", method="subarray")).method == "subarray"
        assert (await lab.cell.train(RoundRequest(group="g", method="auto"))).method == "auto"


async def test_a_beam_trained_for_other_members_is_not_activated(tmp_path):
    async with rig(tmp_path) as lab:
        await trained_group(lab, "g", "ab")
        await lab.cell.put_group("g", GroupRequest(users=["b", "a"], method="blind"))
        await lab.cell.activate("g")
        await lab.cell.put_group("g", GroupRequest(users=["a", "unheard"]))
        with pytest.raises(ConflictError, match="run a round"):
            await lab.cell.activate("g")


async def test_a_group_is_not_active_on_a_beam_for_other_users(tmp_path):
    async with rig(tmp_path) as lab:
        await trained_group(lab, "g", "ab")
        assert (await lab.cell.put_group("g", GroupRequest(users=["b", "a"]))).active
        assert not (await lab.cell.put_group("g", GroupRequest(users=["c"]))).active
        await lab.cell.train(RoundRequest(group="g", apply=False))
        assert not lab.cell.group("g").active
    async with rig(tmp_path) as lab:
        assert not lab.cell.group("g").active
        await lab.cell.activate("g")
        assert lab.cell.group("g").active


async def test_nor_on_one_that_an_older_release_stored_without_its_users(tmp_path):
    async with rig(tmp_path) as lab:
        await trained_group(lab, "g", "ab")
        lab.cell.beam().users = None
        assert lab.cell.group("g").active
        assert not (await lab.cell.put_group("g", GroupRequest(users=["b"]))).active


async def test_deleting_a_group_leaves_its_beam_on_the_array(tmp_path):
    async with rig(tmp_path) as lab:
        done = await trained_group(lab, "g", "ab")
        await lab.cell.delete_group("g")
        assert (lab.cell.beam().group, lab.board.holding) == (None, done.beam.codes)
        with pytest.raises(NotFoundError):
            await lab.cell.activate("g")
        await lab.cell.put_group("g", GroupRequest(users=["a", "b"]))
        assert lab.cell.group("g").round is None


async def test_everything_is_back_after_a_restart(tmp_path):
    async with rig(tmp_path) as lab:
        first = await trained_group(lab, "left", "a", method="subarray")
        second = await trained_group(lab, "right", "bc")
        await lab.cell.put_user("a", UserRequest(noise_dbm=-80, offset_db=2))
        await lab.cell.forget()  # channels do not outlast the service
        groups = [lab.cell.group(name) for name in ("left", "right")]
        last_sweep = next(lab.site.context.sweep_ids)
    async with rig(tmp_path) as lab:
        await lab.board.until(lambda: lab.board.holding == second.beam.codes)
        assert [lab.cell.group(name) for name in ("left", "right")] == groups
        assert lab.cell.roster.settings == {"a": UserRequest(noise_dbm=-80, offset_db=2)}
        assert (await lab.cell.rounds(None, 10)).rounds == [second, first]
        assert (await lab.cell.train(RoundRequest())).id == 3
        assert last_sweep < next(lab.site.context.sweep_ids) < 2**53


async def test_sweep_ids_go_on_rising_when_the_clock_is_set_back(tmp_path, monkeypatch):
    async with rig(tmp_path) as lab:
        before = next(lab.site.context.sweep_ids)
    monkeypatch.setattr("time.time_ns", lambda: 0)
    async with rig(tmp_path) as lab:
        assert next(lab.site.context.sweep_ids) > before


async def test_a_beam_from_a_board_of_another_size_is_kept_but_not_served(tmp_path):
    async with rig(tmp_path) as lab:
        done = await trained_group(lab, "g", "ab")
    async with rig(tmp_path, elements=32) as lab:
        assert (lab.cell.info().beam, lab.site.problems) == (None, [])
        with pytest.raises(ConflictError):
            await lab.cell.activate("g")
    async with rig(tmp_path) as lab:
        assert lab.cell.beam().codes == done.beam.codes


async def test_a_cell_knows_a_bounded_number_of_users(tmp_path):
    async with rig(tmp_path) as lab:
        for group in range(MAX_CELL_USERS // 256):
            users = [f"{group}-{member}" for member in range(256)]
            await lab.cell.put_group(str(group), GroupRequest(users=users))
        await lab.cell.put_user("0-0", UserRequest(offset_db=1))
        with pytest.raises(ConflictError, match="4096"):
            await lab.cell.put_user("one more", UserRequest())
        with pytest.raises(ConflictError, match="4096"):
            await lab.cell.put_group("more", GroupRequest(users=["one more"]))
        await lab.cell.delete_group("1")
        await lab.cell.put_user("one more", UserRequest())

        for number in range(2 * MAX_CELL_USERS):
            lab.cell.roster.hear(f"stranger {number}")
        assert len(lab.cell.info().users) == MAX_CELL_USERS


async def test_the_beam_follows_a_user_who_moves(tmp_path):
    async with rig(tmp_path) as lab:
        await trained_group(lab, "g", "abc", track=True)
        before = lab.true_snr_db()["c"]
        for step in range(1, 21):
            lab.board.sim.scene.move("c", 25 + 0.2 * step)
            with lab.events() as reader:
                await events_until(reader, updates(2))
        async with lab.cell.radio.turn():
            pass
        assert lab.cell.beam().codes == lab.cell.group("g").beam.codes == lab.board.holding
        assert lab.true_snr_db()["c"] > before - 3


async def test_a_blockage_brings_a_full_round(tmp_path):
    async with rig(tmp_path, snr_db=30) as lab:
        await trained_group(lab, "g", "ab", track=True)
        with lab.events() as reader:
            await events_until(reader, updates(1))
            lab.board.sim.scene.block("a", True)
            seen = await events_until(reader, lambda e: e["data"].get("trigger") == "tracking")
        retrained = next(e["data"] for e in seen if e["data"].get("trigger") == "tracking")
        assert (retrained["group"], retrained["applied"]) == ("g", True)


async def test_a_beam_set_by_hand_pauses_tracking(tmp_path):
    async with rig(tmp_path) as lab:
        await trained_group(lab, "moving", "bc", track=True)
        with lab.events() as reader:
            await events_until(reader, updates(2))
        chosen = await lab.cell.set_beam(BeamRequest(codes=[1] * 64))
        lab.board.commands.clear()
        lab.board.sim.scene.move("b", -10)
        with pytest.raises(TimeoutError):  # fifty tracking intervals
            await asyncio.wait_for(lab.board.until(lambda: lab.board.commands), 0.05)
        assert (lab.board.holding, lab.cell.info().tracking.status) == (chosen.codes, "paused")

        with lab.events() as reader:
            await lab.cell.activate("moving")
            await events_until(reader, updates(1))


async def test_a_caller_does_not_wait_for_trackings_reports(tmp_path):
    async with rig(tmp_path, report_timeout_ms=60_000, queue_length=0) as lab:
        await trained_group(lab, "still", "a")
        await trained_group(lab, "moving", "bc", track=True)
        lab.board.tamper = lambda report: []
        lab.board.commands.clear()
        await lab.board.until(lambda: "sweep" in lab.board.commands)
        chosen = await lab.cell.activate("still")
        assert lab.board.commands == ["sweep", "apply"]
        assert lab.board.holding == chosen.codes


async def test_tracking_resumes_after_a_restart(tmp_path):
    async with rig(tmp_path) as lab:
        await trained_group(lab, "g", "ab", track=True)
    async with rig(tmp_path) as lab:
        with lab.events() as reader:
            seen = await events_until(reader, updates(1))
        assert seen[-1]["cell"] == "lab"
        assert lab.board.commands[0] == "apply"
