"""`make shard-bench`: rounds a second from the same cells in one shard, and split over two.

All three shards run behind one router, and the two layouts take the load in turn. The cells are
simulated in their shard. The router and this program share the machine's cores with the shards,
so the processor time of a round says more about a larger machine than the ratio does.
"""

import http.client
import os
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.hil.containers import engine
from tests.kubernetes.pods import RELEASE, TOKENS, bearer, running, shard

OUT = Path("results/shards.md")
CELLS = 8  # each has one caller, who waits for its answer
TURNS = 7
TURN_S = 3
LAYOUTS = {"one": ["whole"], "two": ["left", "right"]}


def cells_of(layout):
    """Each cell's name, shard and seed."""
    shards = LAYOUTS[layout]
    return [(f"{layout}-{seed}", shards[seed % len(shards)], seed) for seed in range(CELLS)]


def call_until(address, cell, end):
    connection, rounds = http.client.HTTPConnection(address, 8000, timeout=150), 0
    while not rounds or time.monotonic() < end:
        connection.request("POST", f"/v1/cells/{cell}/rounds", headers=bearer(TOKENS["token"]))
        answer = connection.getresponse()
        body = answer.read()
        assert answer.status == 200, body
        rounds += 1
    connection.close()
    return rounds


def processes(site, deployment):
    return engine("top", site.container(deployment), "hpid").stdout.split()[1:]


def cpu_seconds(pids):
    fields = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids]
    return sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")


def resident_mib(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") >> 20


def turn(address, layout, parts):
    """Rounds a second, then the processor time that each part spent on a round, in ms."""
    before, start = [cpu_seconds(pids) for pids in parts], time.monotonic()
    with ThreadPoolExecutor(CELLS) as pool:
        calls = [pool.submit(call_until, address, c, start + TURN_S) for c, *_ in cells_of(layout)]
        rounds = sum(call.result() for call in calls)
    rate = rounds / (time.monotonic() - start)
    spent = [cpu_seconds(pids) - was for pids, was in zip(parts, before, strict=True)]
    return rate, *(1000 * seconds / rounds for seconds in spent)


def measure(site):
    others = [processes(site, RELEASE), [os.getpid()]]
    parts = {
        layout: [[pid for name in names for pid in processes(site, shard(name))], *others]
        for layout, names in LAYOUTS.items()
    }
    turns = {layout: [] for layout in LAYOUTS}
    for _ in range(1 + TURNS):  # the first warms up
        for layout in LAYOUTS:
            turns[layout].append(turn(site.address(RELEASE), layout, parts[layout]))
    memory = {layout: max(map(resident_mib, parts[layout][0])) for layout in LAYOUTS}
    return {layout: found[1:] for layout, found in turns.items()}, memory


def table(turns, memory):
    yield (
        "| Shards | Rounds a second | Ratio | CPU ms a round: shards | Router | Callers "
        "| Cores in use | MiB a shard |\n" + "| --- " * 8 + "|"
    )
    for layout, found in turns.items():
        ratios = [ours[0] / alone[0] for ours, alone in zip(found, turns["one"], strict=True)]
        spread = f" ({min(ratios):.2f} to {max(ratios):.2f})" if layout != "one" else ""
        rate, *costs = map(statistics.median, zip(*found, strict=True))
        row = [layout, f"{rate:.0f}", f"{statistics.median(ratios):.2f}{spread}"]
        row += [*(f"{ms:.2f}" for ms in costs), f"{rate * sum(costs) / 1000:.2f}", memory[layout]]
        yield f"| {' | '.join(map(str, row))} |"


def main():
    shards = {name: {"cells": {}} for names in LAYOUTS.values() for name in names}
    for layout in LAYOUTS:
        for cell, name, seed in cells_of(layout):
            shards[name]["cells"][cell] = {"driver": "sim", "seed": seed}
    with tempfile.TemporaryDirectory() as folder, running({"shards": shards}, Path(folder)) as site:
        text = "".join(f"{line}\n" for line in table(*measure(site)))
    OUT.parent.mkdir(exist_ok=True)
    OUT.write_text(text)
    print(f"{text}\nSaved as {OUT}, which docs/update_results.py copies into the manual.")


if __name__ == "__main__":
    main()
