"""`bscontrol evaluate doctor`."""

from typing import Annotated

import typer

from bscontrol.cli.output import AsJson
from bscontrol.cli.report import DEFAULT_OUT, Out, Report, Seed, progress


def doctor(
    draws: Annotated[int, typer.Option(min=1, max=10**6, help="Boards for each row.")] = 200,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
) -> None:
    """Count the doctor's false alarms on healthy boards, and the faults that it names.

    Example: bscontrol evaluate doctor --draws 20
    """
    # This loads Numba, for which --help need not wait.
    from bscontrol.lab.quality.doctor import FAULTS, HEALTHY, score_doctor

    rows = [(HEALTHY, True), *((kind, False) for kind in (HEALTHY, *FAULTS))]
    report = Report(out, as_json)
    with progress("Doctor", draws * len(rows)) as tick:
        scores = [score_doctor(kind, known, draws, seed, tick) for kind, known in rows]
    report.records("doctor", scores)
    report.table(
        "doctor",
        f"The doctor's verdicts on {draws} boards of each kind",
        ("Board", "Not ok", "Fault named", "Probes"),
        [
            (
                row.board + ", with a known user" * row.reference,
                str(row.not_ok),
                "-" if row.board == HEALTHY else str(row.named),
                f"{row.probes:.0f}",
            )
            for row in scores
        ],
    )
    report.finish()
