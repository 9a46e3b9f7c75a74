"""`bscontrol evaluate calibration`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from bscontrol.cli.file_options import (
    OffsetsUnit,
    assumptions_noted,
)
from bscontrol.cli.output import AsJson
from bscontrol.cli.report import DEFAULT_OUT, Out, Report, Seed, progress
from hw_drivers.array import Array
from hw_drivers.files.offsets import read_offsets

_ELEMENTS = 32
_REFERENCES = (1, 2, 4)


def calibration(
    offsets: Annotated[
        Path | None,
        typer.Option(help="Element offsets, hidden in the board. Default: 32 random ones."),
    ] = None,
    bits: Annotated[int, typer.Option(help="B.")] = 2,
    gain_error_db: Annotated[
        float, typer.Option(min=0, max=20, help="The deviation of random element gains.")
    ] = 0.0,
    dead: Annotated[int, typer.Option(min=0, help="How many elements radiate nothing.")] = 0,
    draws: Annotated[int, typer.Option(min=1, max=10**6, help="Calibrations for each row.")] = 100,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
    offsets_unit: OffsetsUnit = None,
) -> None:
    """Compare a calibrated array with an ideal one, for 1, 2 and 4 users at known angles.

    Example: bscontrol evaluate calibration --offsets qca6310_offsets.csv
    """
    from bscontrol.lab.quality.calibration import (
        score_calibration,  # loads Numba; --help need not wait
    )

    rng = np.random.default_rng(seed)
    if offsets is None:
        offsets_deg = rng.uniform(-180, 180, _ELEMENTS)
    else:
        with assumptions_noted():
            offsets_deg = read_offsets(offsets, offsets_unit)
    array = Array(len(offsets_deg), bits)
    if 2 * dead > array.elements or np.isnan(gain_error_db):
        raise ValueError("--dead is at most half of the elements, and --gain-error-db a number")
    gains = 10 ** (rng.normal(0, gain_error_db, array.elements) / 20)
    gains[rng.permutation(array.elements)[:dead]] = 0
    response = np.asarray(gains * np.exp(1j * np.radians(offsets_deg)), np.complex128)

    report = Report(out, as_json)
    with progress("Calibration", draws * len(_REFERENCES)) as tick:
        scores = [score_calibration(array, response, k, draws, seed, tick) for k in _REFERENCES]
    report.records("calibration", scores)
    report.table(
        "calibration",
        f"auto, in dB below the bound (probes a round); N={array.elements}, B={bits}, K=3",
        ("Known users", "Refused", "Probes", "Error °", "Ideal", "Calibrated", "Uncalibrated"),
        [
            (
                str(row.references),
                f"{row.refused} of {row.draws}",
                f"{row.calibration_probes:.0f}",
                f"{row.error_deg:.1f}",
                f"{row.ideal_gap_db:.2f} ({row.ideal_probes:.0f})",
                f"{row.calibrated_gap_db:.2f} ({row.calibrated_probes:.0f})",
                f"{row.uncalibrated_gap_db:.2f} ({row.uncalibrated_probes:.0f})",
            )
            for row in scores
        ],
    )
    report.finish()
