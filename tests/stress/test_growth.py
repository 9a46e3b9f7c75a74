"""Ten times the usual elements, users and cells. With -s, the times are printed too."""

import statistics
import time

from tests.processes import cell_table, service
from tests.stress import vitals

pytestmark = vitals.needs_linux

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
