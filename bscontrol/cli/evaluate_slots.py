"""`bscontrol evaluate slots`."""

from typing import Annotated

import typer

from bscontrol.cli.output import AsJson
from bscontrol.cli.report import DEFAULT_OUT, Out, Report, Seed, progress


def slots(
    draws: Annotated[int, typer.Option(min=1, max=10**6, help="Groups for each figure.")] = 400,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
) -> None:
    """Score the split of a group into slots, and each user's cost, after one round."""
    # This loads Numba, which --help need not wait for.
    from bscontrol.lab.quality.slots import score_costs, score_slots

    report = Report(out, as_json)
    with progress("Slots", 2 * draws) as tick:
        split, cost = score_slots(draws, seed, tick), score_costs(draws, seed, tick)
    report.records("slots", [split])
    report.records("costs", [cost])
    rows = [
        ("Slots for 24 users, mean", f"{split.slots:.2f}", ""),
        ("Slots by first-fit, mean", f"{split.first_fit_slots:.2f}", ""),
        ("More slots than first-fit", f"{split.more_than_first_fit} of {draws}", "never"),
        ("Users at most 1 dB under the target", f"{split.within_1_db:.2%}", "98%"),
        ("Users at or over the target", f"{split.on_target:.2%}", ""),
        ("The weak user has the highest cost", f"{cost.costliest} of {draws}", "always"),
        ("It is the limiting user", f"{cost.limiting} of {draws}", ""),
        ("Its cost is within 0.5 dB of a redesign", f"{cost.within_half_db} of {draws}", "always"),
        ("The worst error of its cost", f"{cost.worst_error_db:.2f} dB", ""),
    ]
    title = "After one round, on the true channel; N=64, B=6"
    report.table("slots", title, ("Figure", "Measured", "Target"), rows)
    report.finish()
