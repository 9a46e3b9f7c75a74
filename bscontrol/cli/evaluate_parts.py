"""The parts of `bscontrol evaluate`. Each computes its figures, then tabulates and plots them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bscontrol.cli.output import print_note
from bscontrol.cli.report import Report, progress
from bscontrol.lab.extras import HOW_TO_INSTALL, installed
from bscontrol.lab.quality import evaluation, plots
from bscontrol.lab.quality.evaluation import METHODS, RIVALS, Score, score
from bscontrol.lab.quality.scenarios import (
    STANDARD_ARRAY,
    STANDARD_SNR_DB,
    Scenario,
    paper_scenario,
)
from bscontrol.lab.quality.steering import STEERING_TARGET, score_steering

_SNRS_DB = (0.0, 3.0, 6.0, 9.0, 12.0, 15.0, 18.0, 21.0, 24.0)
_GAIN_ELEMENTS = (16, 32, 64, 128)
_BLIND_DRAWS = 50  # its rounds take many times longer than any other method's
_RESULTS = {True: "met", False: "missed", None: "-"}


@dataclass(frozen=True, slots=True)
class _Verdict:
    scenario: str
    gap_db: float
    worst_gap_db: float
    probes: float
    target_gap_db: float | None
    target_probes: int | None
    met: bool | None
    sweeps: float
    subarray_gap_db: float


def scenario(report: Report, setting: Scenario, draws: int, seed: int) -> None:
    is_wide = setting.draw(np.random.default_rng(seed)).ndim == 3
    rivals = (evaluation.DESIGNER,) if is_wide else RIVALS  # ALTER takes one frequency
    with progress(setting.name, draws) as tick:
        scores = score(setting, METHODS + rivals, draws, seed, tick)
    report.records("scores", scores)
    array = setting.array
    title = f"{setting.name}, N={array.elements}, B={array.bits}, P/σ²={setting.snr_db:g} dB"
    _score_table(report, "scores", title, scores)
    report.plot("scores", plots.plot_scores, scores)


def targets(
    report: Report, settings: Sequence[Scenario], draws: int, seed: int, complete: bool
) -> None:
    quick = [method for method in METHODS + RIVALS if method != "blind"]
    few = min(draws, _BLIND_DRAWS)
    with progress("Targets", (draws + few) * len(settings)) as tick:
        table = [
            score(setting, quick, draws, seed, tick) + score(setting, ["blind"], few, seed, tick)
            for setting in settings
        ]
    title = f"auto, in dB below the bound ({draws} groups each)"
    _verdict_table(report, "targets", title, list(map(_verdict, settings, table)))
    scores = [row for scores in table for row in scores]
    report.records("scores", scores)
    report.table(
        "scores",
        f"Every method, in mean dB below the bound (worst 5%); blind on the first {few} groups",
        ("Method", *(setting.name for setting in settings)),
        [
            (rows[0].method, *(f"{row.gap_db:5.2f} ({row.worst_gap_db:.1f})" for row in rows))
            for rows in zip(*table, strict=True)
        ],
    )
    report.plot("scores", plots.plot_scores, scores)
    if not complete:
        print_note("three more targets need the public data sets: give their folder as --data")


def real_links(
    report: Report, settings: Sequence[Scenario], draws: int, seed: int, missing: Sequence[str]
) -> None:
    with progress("Real links", draws * (len(settings) + 1)) as tick:
        table = [score(each, [each.method, "subarray"], draws, seed, tick) for each in settings]
        steering = score_steering(draws, seed, tick)
    title = (
        f"Real links, in dB below the bound ({draws} groups each); "
        "on an irregular array, below a design on the true channel"
    )
    _verdict_table(report, "real", title, list(map(_verdict, settings, table)))
    report.records("steering", [steering])
    losses = steering.median_db, steering.nine_in_ten_db, steering.worst_db
    report.table(
        "steering",
        f"One path from {STEERING_TARGET.probes} random probes, in dB below the best steered beam",
        ("Median", "Nine in ten", "Worst 5%", "No angle", "Target", "Result"),
        [
            (
                *(f"{loss:z.2f}" for loss in losses),
                f"{steering.no_angle} of {draws}",
                f"{STEERING_TARGET.gap_db:.1f} dB, nine in ten",
                _RESULTS[steering.nine_in_ten_db <= STEERING_TARGET.gap_db],
            )
        ],
    )
    if missing:
        print_note(
            f"more real links need these in the folder given as --data: {', '.join(missing)}"
        )


def min_snr(report: Report, draws: int, sdr_draws: int, seed: int) -> None:
    """The paper's second figure."""
    if sdr_draws and not installed("cvxpy"):
        print_note(f"SDR-CA and SDR-FD need CVXPY: {HOW_TO_INSTALL}")
        sdr_draws = 0
    standard = paper_scenario(STANDARD_ARRAY, 3)
    methods = ("auto", "multipath", "subarray", *RIVALS)
    with progress("Minimum SNR", draws * len(_SNRS_DB)) as tick:
        scores = [
            row
            for snr_db in _SNRS_DB
            for row in score(replace(standard, snr_db=snr_db), methods, draws, seed, tick)
        ]
    usual = [row for row in scores if row.snr_db == STANDARD_SNR_DB]
    if sdr_draws:
        solvers = evaluation.SDR_FD, evaluation.SDR_CA, evaluation.SDR_CA_ESTIMATED
        with progress("SDR", sdr_draws) as tick:
            *perfect, estimated, beside = score(
                standard, (*solvers, "subarray"), sdr_draws, seed, tick
            )
        usual += [*perfect, estimated, replace(beside, method="subarray, on the SDR's groups")]
        # On the true channel a gap is the same at every SNR. It is set below the same bound.
        bounds = {row.snr_db: row.min_snr_db + row.gap_db for row in scores}
        scores += [
            replace(row, snr_db=snr_db, min_snr_db=bound - row.gap_db)
            for row in perfect
            for snr_db, bound in bounds.items()
        ]
    report.records("min-snr", scores)
    report.records("standard", usual)
    _score_table(report, "standard", "The paper's setting, N=64, B=6, K=3, P/σ²=18 dB", usual)
    report.plot("min-snr", plots.plot_min_snr, scores)


def gain_error(report: Report, draws: int, seed: int) -> None:
    """The paper's first figure."""
    with progress("Gain error", draws * len(_GAIN_ELEMENTS) * len(_SNRS_DB)) as tick:
        errors = [
            evaluation.gain_error(elements, snr_db, draws, seed, tick)
            for elements in _GAIN_ELEMENTS
            for snr_db in _SNRS_DB
        ]
    report.records("gain-error", errors)
    report.table(
        "gain-error",
        f"Mean gain error at {STANDARD_SNR_DB:g} dB ({draws * evaluation.GAIN_USERS:,} users)",
        ("Elements", "Algorithm 1, IQ", "Algorithm 1, RSSI", "Best beam alone"),
        [
            (
                f"{row.elements:4}",
                *(f"{x:4.1f}%" for x in (row.iq_percent, row.rssi_percent, row.best_beam_percent)),
            )
            for row in errors
            if row.snr_db == STANDARD_SNR_DB
        ],
    )
    report.plot("gain-error", plots.plot_gain_error, errors)


def _verdict(setting: Scenario, scores: list[Score]) -> _Verdict:
    by_method = {each.method: each for each in scores}
    row, paper = by_method[setting.method], by_method["subarray"]
    probes, target = row.probes or 0.0, setting.target
    gap_limit, probe_limit = target or (None, None)
    met = None if target is None else row.gap_db <= target.gap_db and probes <= target.probes
    figures = row.gap_db, row.worst_gap_db, probes, gap_limit, probe_limit
    return _Verdict(row.scenario, *figures, met, row.sweeps or 0.0, paper.gap_db)


def _verdict_table(report: Report, name: str, title: str, verdicts: list[_Verdict]) -> None:
    report.records(name, verdicts)
    report.table(
        name,
        title,
        ("Scenario", "Mean", "Worst 5%", "Probes", "Sweeps", "Target", "Result", "subarray"),
        [
            (
                row.scenario,
                f"{row.gap_db:.2f}",
                f"{row.worst_gap_db:.2f}",
                f"{row.probes:.0f}",
                f"{row.sweeps:.1f}",
                "-" if row.met is None else f"{row.target_gap_db} dB on {row.target_probes}",
                _RESULTS[row.met],
                f"{row.subarray_gap_db:.2f}",
            )
            for row in verdicts
        ],
    )


def _score_table(report: Report, name: str, title: str, scores: list[Score]) -> None:
    report.table(
        name,
        f"{title}: dB below the bound",
        ("Method", "Mean", "Worst 5%", "Probes", "Sweeps", "Groups"),
        [
            (
                row.method,
                f"{row.gap_db:z5.2f}",
                f"{row.worst_gap_db:z5.2f}",
                f"{row.probes:4.0f}" if row.probes else "   -",
                f"{row.sweeps:4.1f}" if row.sweeps else "   -",
                f"{row.draws:4}",
            )
            for row in scores
        ],
    )
