"""`bscontrol bench latency`, `cells` and `design`: the whole service's speed."""

from pathlib import Path
from typing import Annotated

import typer

from bscontrol.cli.output import AsJson, print_note
from bscontrol.cli.report import DEFAULT_OUT, Out, Report, Seed, progress
from bscontrol.lab.speed import candidates, capacity
from bscontrol.lab.speed.latency import BLOCK, MEDIAN_TARGET, P99_TARGET, Latency, measure


def latency(
    draws: Annotated[int, typer.Option(min=1, help="Cells, each with new channels.")] = 10,
    blocks: Annotated[int, typer.Option(min=1, help=f"Runs of {BLOCK} calls on each.")] = 3,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
) -> None:
    """Time a round and an activation over ZeroMQ, beside a relay that computes nothing."""
    report = Report(out, as_json)
    seeds = range(seed, seed + draws)
    with progress("Calling", 2 * draws) as tick:
        stored, whole = (measure(tables, seeds, blocks, tick) for tables in (True, False))
    rows = {
        "auto round, stored tables": stored[0],
        "auto round, whole sweeps": whole[0],
        "reuse round": stored[1],
        "activate": stored[2],
    }
    report.records("latency", list(rows.values()))
    report.table(
        "latency",
        "From REST call to latched beam, N=64, K=3",
        ("Call", "Median ms", "Relay", "Ratio", "p99 ms", "Relay", "Ratio"),
        [(name, *_cells(row)) for name, row in rows.items()],
    )
    print_note(
        f"The targets are ratios of {MEDIAN_TARGET:g} and {P99_TARGET:g}. "
        "O-RAN's near-real-time loop starts at 10 ms."
    )
    report.finish()


def cells(
    seconds: Annotated[float, typer.Option(min=0.1, help="The length of each trial.")] = 5.0,
    most: Annotated[int, typer.Option(min=1, help="Try no more cells than this.")] = 1024,
    beside: Annotated[
        Path | None, typer.Option(help="A checkout of another version, to measure as well.")
    ] = None,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
) -> None:
    """Find how many tracked cells one core holds at ten updates a second each."""
    report = Report(out, as_json)
    checkouts = ({"beside it": beside} if beside else {}) | {"this": None}
    held: list[capacity.Capacity] = []
    rows = []
    with progress("Tracking", 2 * len(checkouts)) as tick:
        for users, drift in (("still", 0.0), ("moving", capacity.MOVING_DEG_PER_S)):
            trials: list[capacity.Capacity] = []
            for version, checkout in checkouts.items():
                trials.insert(0, capacity.measure(version, checkout, drift, seconds, most))
                tick()
            held += trials
            rows += [(users, *_capacity(trial)) for trial in trials]
            if beside:
                rows.append((users, "ratio", f"{trials[0].cells / trials[1].cells:.2f}", *[""] * 5))
    report.records("cells", held)
    figures = "Updates a second each", "Share of the core", "Probes an update"
    report.table(
        "cells",
        "Tracked cells on one core, N=64, K=3",
        ("Users", "Version", "Cells", *figures, "Median gap dB", "90th percentile"),
        rows,
    )
    if beside:
        print_note("Beside the first release, the target for moving users is a ratio of 2.")
    report.finish()


def design(
    draws: Annotated[int, typer.Option(min=1, max=1000, help="Cells, with new channels.")] = 10,
    calls: Annotated[int, typer.Option(min=1, help="Of each kind, on each cell.")] = 30,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
) -> None:
    """Time ten candidate groups of eight, designed from memory, beside one round for eight."""
    report = Report(out, as_json)
    with progress("Calling", draws) as tick:
        races = candidates.measure(range(seed, seed + draws), calls, tick)
    report.records("candidates", races)
    report.table(
        "candidates",
        "Median ms for one round, and for ten candidate groups; N=64, K=8",
        ("Board", "Round", "Ten groups", "Ratio", "With a target", "Ratio"),
        [
            (
                race.board,
                f"{race.round_ms:.2f}",
                *_against(race.design_ms, race.round_ms),
                *_against(race.targeted_ms, race.round_ms),
            )
            for race in races
        ],
    )
    report.finish()


def _capacity(trial: capacity.Capacity) -> list[str]:
    return [
        trial.version,
        str(trial.cells),
        f"{trial.updates_per_s:.1f}",
        f"{trial.core_share:.0%}",
        f"{trial.probes:.1f}",
        f"{trial.median_gap_db:.2f}",
        f"{trial.gap_db_at_90:.2f}",
    ]


def _against(ms: float, round_ms: float) -> tuple[str, str]:
    return f"{ms:.2f}", f"{ms / round_ms:.2f} {'met' if ms < round_ms else 'missed'}"


def _cells(row: Latency) -> list[str]:
    median, p99 = row.ratios
    return [
        f"{row.median_ms:.2f}",
        f"{row.relay_median_ms:.2f}",
        f"{median:.2f} {'met' if median <= MEDIAN_TARGET else 'missed'}",
        f"{row.p99_ms:.2f}",
        f"{row.relay_p99_ms:.2f}",
        f"{p99:.2f} {'met' if p99 <= P99_TARGET else 'missed'}",
    ]
