"""`bscontrol evaluate stored`."""

from typing import Annotated

import typer

from bscontrol.cli.output import AsJson
from bscontrol.cli.report import DEFAULT_OUT, Out, Report, Seed, progress


def stored(
    draws: Annotated[int, typer.Option(min=1, max=1000, help="Groups for each row.")] = 100,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
) -> None:
    """Score rounds on boards with stored beams: writable slots, and a fixed codebook."""
    # This loads Numba, which --help need not wait for.
    from bscontrol.lab.quality import stored_beams as lab

    report = Report(out, as_json)
    with progress("Stored beams", draws * (2 + len(lab.FIXED_CASES))) as tick:
        writable = [lab.score_writable(slots, draws, seed, tick) for slots in (0, lab.SLOTS)]
        fixed = [lab.score_fixed(case, draws, seed, tick) for case in lab.FIXED_CASES]
    report.records("writable", writable)
    report.table(
        "writable",
        f"auto, in dB below the bound; N=64, B=6, K=3. The target is {lab.WRITABLE_TARGET_DB} dB",
        ("Board", "Mean", "Probes", "Result"),
        [
            (
                f"{row.slots} writable slots" if row.slots else "takes codes",
                f"{row.gap_db:.2f}",
                f"{row.probes:.0f}",
                "met" if row.gap_db <= lab.WRITABLE_TARGET_DB else "missed",
            )
            for row in writable
        ],
    )
    report.records("fixed", fixed)
    within = f"Within {lab.FIXED_TARGET_DB} dB"
    report.table(
        "fixed",
        f"{lab.SLOTS} fixed beams, in dB. The target is a median loss of {lab.FIXED_TARGET_DB} dB",
        ("N, K, P/σ²", "Samples", "Best slot", "Loss", within, "Probes", "Result"),
        [
            (
                f"{row.elements}, {row.users}, {row.snr_db:g}",
                str(row.samples),
                f"{row.best_snr_db:z.1f}",
                f"{row.loss_db:.1f}",
                f"{row.within_target:.0%}",
                f"{row.probes:.0f}",
                "met" if row.loss_db <= lab.FIXED_TARGET_DB else "missed",
            )
            for row in fixed
        ],
    )
    report.finish()
