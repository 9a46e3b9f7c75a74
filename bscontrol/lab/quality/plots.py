"""The evaluation's pictures. A method has the same colour in all of them."""

from pathlib import Path
from typing import Any

import numpy as np

from bscontrol.lab.extras import require
from bscontrol.lab.quality import evaluation
from bscontrol.lab.quality.evaluation import GainError, Score
from bscontrol.lab.quality.tracking import Moment

_SNR_LABEL = "P/σ² (dB)"

# Name, colour and line. A dashed line is handed the true channel.
_STYLES = {
    evaluation.SDR_FD: ("SDR-FD (the bound)", "#222222", "--"),
    evaluation.DESIGNER: ("max-min designer, true channel", "#56b4e9", "--"),
    evaluation.SDR_CA: (evaluation.SDR_CA, "#009e73", "--"),
    "auto": ("auto, from RSSI", "#0060a8", "o-"),
    evaluation.ALTER: (evaluation.ALTER, "#e69f00", "--"),
    evaluation.ALTER_ESTIMATED: (evaluation.ALTER_ESTIMATED, "#cc79a7", "^-"),
    "subarray": ("Algorithms 1 and 2, from RSSI", "#d55e00", "s-"),
}
_TRACKING_CURVES = {
    "frozen_gap_db": ("the first beam, kept", "#999999"),
    "retraining_gap_db": ("a full round at every update", "#e69f00"),
    "gap_db": ("tracking", "#0060a8"),
}


def plot_scores(scores: list[Score], path: Path) -> None:
    """A group of bars for each scenario."""
    scenarios = list(dict.fromkeys(row.scenario for row in scores))
    shown = "auto", evaluation.DESIGNER, evaluation.ALTER, "subarray"
    methods = [method for method in shown if any(row.method == method for row in scores)]
    figure, (axes,) = _new_figure(1, max(1.65 * len(scenarios), 6))
    for place, method in enumerate(methods):
        label, colour, _ = _STYLES[method]
        gaps = [row.gap_db for row in scores if row.method == method]
        centres = np.arange(len(scenarios)) + 0.21 * (place - (len(methods) - 1) / 2)
        bars = axes.bar(centres, gaps, 0.19, color=colour, label=label)
        axes.bar_label(bars, fmt="%.1f", fontsize=8, weight="bold" if place == 0 else "normal")
    axes.set_xticks(range(len(scenarios)), list(map(_label, scenarios)), parse_math=False)
    axes.set_ylabel("weakest user, dB below the bound\n(lower is better)")
    axes.grid(False, axis="x")
    columns = 4 if len(scenarios) > 5 else 2
    figure.legend(loc="outside upper center", ncols=columns, frameon=False, fontsize=9)
    _save(figure, path)


def plot_min_snr(scores: list[Score], path: Path) -> None:
    """The paper's second figure, and the same curves measured from the bound."""
    figure, (levels, gaps) = _new_figure(2, height=4.8)
    for method, (label, colour, line) in _STYLES.items():
        rows = [row for row in scores if row.method == method]
        if rows:
            snrs = [row.snr_db for row in rows]
            style = {"color": colour, "markersize": 4, "lw": 2.2 if method == "auto" else 1.4}
            levels.plot(snrs, [row.min_snr_db for row in rows], line, label=label, **style)
            gaps.plot(snrs, [row.gap_db for row in rows], line, **style)
    levels.set(xlabel=_SNR_LABEL, ylabel="minimum SNR (dB)", xticks=range(0, 25, 6))
    gaps.set(xlabel=_SNR_LABEL, ylabel="dB below the bound", xticks=range(0, 25, 6))
    gaps.invert_yaxis()
    figure.suptitle("The weakest of three users, N = 64, B = 6", fontsize=11)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    _save(figure, path)


def plot_gain_error(errors: list[GainError], path: Path) -> None:
    """The paper's first figure, from IQ and from RSSI."""
    figure, row = _new_figure(2, height=4.4)
    sizes = list(dict.fromkeys(error.elements for error in errors))
    colours = require("matplotlib").colormaps["viridis"](np.linspace(0.85, 0.05, len(sizes)))
    titles = "Algorithm 1 from IQ, as in the paper", "Algorithm 1 from RSSI rounded to 1 dB"
    for axes, title, field in zip(row, titles, ("iq_percent", "rssi_percent"), strict=True):
        for elements, colour in zip(sizes, colours, strict=True):
            curve = [error for error in errors if error.elements == elements]
            snrs, values = [point.snr_db for point in curve], [getattr(p, field) for p in curve]
            axes.plot(snrs, values, "o-", color=colour, markersize=4, label=f"N = {elements}")
            axes.plot(snrs, [point.best_beam_percent for point in curve], ":", color=colour)
        axes.plot([], [], ":", color="grey", label="best beam alone")
        axes.plot(18, 5, "*", color="#d55e00", markersize=11, label="the paper's 5%")
        axes.set(xlabel=_SNR_LABEL, xticks=range(0, 25, 6), yscale="log", ylim=(2, 100))
        axes.set_yticks([2, 5, 10, 20, 50, 100], ["2", "5", "10", "20", "50", "100"])
        axes.set_title(title, fontsize=11)
    row[0].set_ylabel("mean error of the gain (%)")
    legend = row[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    _save(figure, path)


def plot_tracking(scenarios: list[list[Moment]], path: Path) -> None:
    figure, row = _new_figure(len(scenarios), max(2.8 * len(scenarios), 6), 3.6)
    for axes, moments in zip(row, scenarios, strict=True):
        updates = [moment.update for moment in moments]
        for field, (label, colour) in _TRACKING_CURVES.items():
            gaps = [getattr(moment, field) for moment in moments]
            axes.plot(updates, gaps, color=colour, label=label, lw=1.4)
        axes.set_title(_label(moments[0].scenario), fontsize=10, parse_math=False)
        axes.set(xlabel="update", ylim=(8, 0))
    row[0].set_ylabel("weakest user, dB below the bound")
    legend = row[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False)
    _save(figure, path)


def _new_figure(columns: int, width: float = 9.0, height: float = 4.2) -> tuple[Any, list[Any]]:
    """A figure with a row of plain axes."""
    figure = require("matplotlib.figure").Figure(figsize=(width, height), layout="constrained")
    row = list(figure.subplots(1, columns, squeeze=False)[0])
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e6e6")
        axes.set_axisbelow(True)
    return figure, row


def _save(figure: Any, path: Path) -> None:
    figure.savefig(path, dpi=110, metadata={"Software": None})


def _label(scenario: str) -> str:
    """On two lines, and in ASCII, as Matplotlib's font has no glyph for many scripts."""
    return scenario.encode("ascii", "replace").decode().replace(", ", "\n", 1)
