"""`bscontrol evaluate tracking`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from bscontrol.cli.file_options import (
    CarrierGhz,
    RayUnits,
    Transmitter,
    assumptions_noted,
    ray_format,
)
from bscontrol.cli.output import AsJson
from bscontrol.cli.report import DEFAULT_OUT, Out, Report, Seed, progress
from hw_drivers.array import Array
from hw_drivers.limits import MAX_GROUP_USERS

_UPDATES = 100


def tracking(
    data: Annotated[
        Path | None,
        typer.Option(help="The folder of public ray files: adds the drive and the walk."),
    ] = None,
    rays: Annotated[
        Path | None, typer.Option(help="Play only this ray file, a snapshot at each update.")
    ] = None,
    broadside: Annotated[
        float | None,
        typer.Option(help="The azimuth that the array faces, in degrees. Default: its users'."),
    ] = None,
    users: Annotated[int, typer.Option(min=1, max=MAX_GROUP_USERS, help="K.")] = 3,
    elements: Annotated[int, typer.Option(help="N.")] = 64,
    bits: Annotated[int, typer.Option(help="B.")] = 6,
    draws: Annotated[int, typer.Option(min=1, max=10**6, help="Runs of each scenario.")] = 40,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
    ray_units: RayUnits = None,
    transmitter: Transmitter = None,
    carrier_ghz: CarrierGhz = None,
) -> None:
    """Compare tracking with a full round at every update, in SNR and in probes.

    Example: bscontrol evaluate tracking --rays vehicular_73ghz.csv --broadside 90
    """
    # These load Numba, which --help need not wait for.
    from bscontrol.lab.quality import tracking as lab
    from bscontrol.lab.quality.plots import plot_tracking

    if rays and data:
        raise ValueError("give either --rays or --data")
    if broadside is not None and not (rays and math.isfinite(broadside)):
        raise ValueError("--broadside is a finite angle, and needs a ray file: give --rays")
    if not rays and (ray_units or transmitter or carrier_ghz):
        raise ValueError(
            "--ray-units, --transmitter and --carrier-ghz need a ray file: give --rays"
        )
    array = Array(elements, bits)
    if rays:
        told = ray_format(ray_units, carrier_ghz, transmitter)
        with assumptions_noted():
            motions = [lab.playback(array, users, rays, broadside, told)]
    else:
        speeds = (0.0, False), (0.1, False), (0.1, True)
        motions = [lab.drift(array, users, _UPDATES, *speed) for speed in speeds]
    if data:
        motions.append(lab.playback(array, users, data / "vehicular_73ghz.csv", 90))
        motions.append(lab.playback(array, users, data / "nist_lroom_walk_60ghz.csv", 10))

    report = Report(out, as_json)
    with progress("Tracking", draws * len(motions)) as tick:
        results = [lab.score_tracking(motion, draws, seed, tick) for motion in motions]
    scores = [score for score, _, _ in results]
    report.records("tracking", scores)
    report.records("tracking_updates", [moment for _, moments, _ in results for moment in moments])
    report.table(
        "tracking",
        f"In mean dB below the bound (probes an update); {draws} runs each",
        ("Scenario", "Tracking", "Retraining", "First beam", "Loss", "Worst 5%", "Probe share"),
        [
            (
                row.scenario,
                f"{row.gap_db:.2f} ({row.probes:.1f})",
                f"{row.retraining_gap_db:.2f} ({row.retraining_probes:.0f})",
                f"{row.frozen_gap_db:.1f}",
                f"{row.gap_db - row.retraining_gap_db:z.2f}",
                f"{row.worst_loss_db:.1f}",
                f"{row.probes / row.retraining_probes:.0%}",
            )
            for row in scores
        ],
    )
    if recoveries := [recovery for _, _, found in results for recovery in found]:
        report.records("recovery", recoveries)
        report.table(
            "recovery",
            "After a lone user loses its strongest path: dB below the best beam, three updates on",
            ("Scenario", "Snapshot", "Best SNR dB", "Mean", "Worst"),
            [
                (
                    row.scenario,
                    str(row.snapshot),
                    f"{row.best_snr_db:.1f}",
                    f"{row.gap_db:.2f}",
                    f"{row.worst_gap_db:.2f}",
                )
                for row in recoveries
            ],
        )
    if not rays:
        with progress("Groups in slots", draws) as tick:
            slots = lab.score_slots(array, draws, seed, tick)
        report.records("tracking_slots", [slots])
        figures = slots.median_gap_db, slots.gap_db_at_90, slots.probes_per_s, slots.rounds_per_s
        report.table(
            "tracking_slots",
            "Three groups of ten in 20 ms slots, a third of 24 users walking: dB below the bound",
            ("Median", "90th percentile", "Probes a second", "Rounds a second"),
            [tuple(map(format, figures, (".2f", ".2f", ".0f", ".2f")))],
        )
    report.plot("tracking", plot_tracking, [moments for _, moments, _ in results])
    report.finish()
