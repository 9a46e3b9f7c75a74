"""`bscontrol evaluate memory`."""

from typing import Annotated

import typer

from bscontrol.cli.output import AsJson
from bscontrol.cli.report import DEFAULT_OUT, Out, Report, Seed, progress


def memory(
    draws: Annotated[int, typer.Option(min=1, max=10**6, help="Rounds for each row.")] = 200,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
) -> None:
    """Score rounds that reuse known users, run on a learnt array, or on a slow board.

    Example: bscontrol evaluate memory --draws 20
    """
    from bscontrol.lab.quality.memory import CASES, score_memory  # loads Numba

    report = Report(out, as_json)
    with progress("Memory", draws * len(CASES)) as tick:
        scores = [score_memory(case, draws, seed, tick) for case in CASES]
    report.records("memory", scores)
    rows = []
    for row in scores:
        met = row.gap_db <= row.target_gap_db and row.probes <= row.target_probes
        figures = f"{row.gap_db:.2f}", f"{row.worst_gap_db:.2f}", f"{row.probes:.0f}"
        target = f"{row.target_gap_db} dB on {row.target_probes}"
        rows.append((row.case, *figures, target, "met" if met else "missed"))
    headers = "Round", "dB", "Worst 5%", "Probes", "Target", "Result"
    report.table("memory", "Rounds of a cell that remembers", headers, rows)
    report.finish()
