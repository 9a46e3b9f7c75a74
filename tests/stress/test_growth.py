"""Ten times the usual elements, users, groups and cells. With -s, the times are printed too."""

import statistics
import time

import pytest

from tests.processes import cell_table, eventually, service
from tests.stress import vitals

pytestmark = [pytest.mark.long, vitals.needs_linux]

SIZES = {"usual": (64, 3), "wide": (640, 3), "crowded": (64, 30)}
CELLS = 100


def train(running, cell):
    done = running.http.post(f"/v1/cells/{cell}/rounds").json()
    assert done["applied"], done
    return done


def test_probes_and_memory_grow_no_faster_than_the_job(tmp_path):
    config = "".join(cell_table(n, driver="sim") for n in range(CELLS)) + "".join(
        cell_table(name, driver="sim", elements=elements, users=users)
        for name, (elements, users) in SIZES.items()
    )
    with service(tmp_path, config) as running:
        probes = {}
        for name, size in SIZES.items():
            vitals.forget_peak(running)
            before = vitals.megabytes(running)
            rounds = [train(running, name) for _ in range(9)]
            probes[name] = statistics.median(done["probes"] for done in rounds)
            took = statistics.median(done["timing_ms"]["total"] for done in rounds)
            grown = vitals.peak_megabytes(running) - before
            print(f"\n{size}: {probes[name]} probes, {took:.1f} ms, {grown:.0f} MiB", end="")
            assert grown < 150  # the probes of `wide` and their tables are 100 times the usual
        assert max(probes.values()) < 12 * probes["usual"]

        threads, before = vitals.threads(running), vitals.megabytes(running)
        for count in (CELLS // 10, CELLS):
            for cell in range(count):
                train(running, cell)
            took = statistics.median(train(running, n)["timing_ms"]["total"] for n in range(count))
            grown = vitals.megabytes(running) - before
            print(f"\n{count} cells in turn: {took:.1f} ms, {grown:.0f} MiB", end="")
        assert grown < CELLS
        assert vitals.threads(running) <= threads + CELLS
        began = time.perf_counter()
        running.http.get("/metrics").raise_for_status()
        print(f"\n/metrics: {1000 * (time.perf_counter() - began):.0f} ms")


@pytest.mark.parametrize("scale", [1, 10])
def test_many_groups_are_designed_switched_and_tracked(tmp_path, scale):
    """The usual is 24 users in three overlapping groups of ten, and ten candidates of eight."""
    users, cell = [f"ue-{n + 1}" for n in range(24 * scale)], "/v1/cells/lab"
    groups = {n: (users * 2)[8 * n : 8 * n + 10] for n in range(3 * scale)}
    asked = [{"users": (users * 2)[2 * n : 2 * n + 8]} for n in range(10 * scale)]

    def timed(method, path, body=None):
        began = time.perf_counter()
        document = running.http.request(method, f"{cell}/{path}", json=body).raise_for_status()
        return document.json(), 1000 * (time.perf_counter() - began)

    def follows(user, angle):
        return abs((timed("GET", f"users/{user}")[0]["channel"]["angle_deg"] or 90) - angle) < 1

    config = cell_table("lab", driver="sim", users=len(users), slots=128, snr_db=30)
    with service(tmp_path, config) as running:
        before = vitals.megabytes(running)
        fresh, _ = timed("POST", "rounds", {"users": users})
        designs, design_ms = timed("POST", "design", {"groups": asked})
        assert not any(design["left_out"] for design in designs["groups"])
        reused, _ = timed("POST", "rounds", {"users": users[:8], "reuse": True})
        assert reused["probes"] < fresh["probes"] / 4

        for name, members in groups.items():
            timed("PUT", f"groups/{name}", {"users": members, "track": True})
        switch_ms = statistics.median(timed("POST", f"groups/{n}/activate")[1] for n in groups)
        timed("POST", "groups/1/activate")
        mover, began = users[-3], time.perf_counter()  # of a group that is not on air
        assert not follows(mover, 3.0)
        timed("PATCH", f"sim/users/{mover}", {"angle_deg": 3.0})
        eventually(lambda: follows(mover, 3.0))
        found_ms = 1000 * (time.perf_counter() - began)
        grown = vitals.peak_megabytes(running) - before
    print(
        f"\n{len(users)} users: {fresh['probes']} probes, then {reused['probes']} for eight;",
        f"{len(asked)} candidates in {design_ms:.0f} ms; {len(groups)} tracked groups:",
        f"a switch in {switch_ms:.1f} ms, a moved user found in {found_ms:.0f} ms; {grown:.0f} MiB",
    )
    assert grown < 200
    assert vitals.errors_logged(running) == []
