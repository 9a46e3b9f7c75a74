"""`bscontrol bench`: speed figures."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from bscontrol.cli.bench_service import cells, design, latency
from bscontrol.cli.bench_start import start
from bscontrol.cli.output import AsJson, print_note
from bscontrol.cli.report import (
    DEFAULT_OUT,
    Out,
    Report,
    Seed,
    progress,
    refuse_options_before_subcommand,
)
from bscontrol.lab.extras import HOW_TO_INSTALL, installed

if TYPE_CHECKING:
    from bscontrol.lab.speed.benchmark import Cost

bench = typer.Typer()
bench.command()(latency)
bench.command()(cells)
bench.command()(design)
bench.command()(start)


@bench.callback(invoke_without_command=True)
def kernels(
    context: typer.Context,
    max_elements: Annotated[
        int, typer.Option(min=64, help="Leave out larger arrays, which take most of the time.")
    ] = 1024,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
) -> None:
    """Time each estimator and designer beside ALTER and SDR-CA, and check the kernels' targets."""
    if context.invoked_subcommand:
        refuse_options_before_subcommand(context)
        return
    # These load Numba, which --help need not wait for.
    from bscontrol.lab.baselines import sdr
    from bscontrol.lab.speed import benchmark, kernel_targets

    report = Report(out, as_json)
    sizes = [size for size in benchmark.SIZES if size[0] <= max_elements]
    with progress("Timing", len(sizes) * len(benchmark.CONTENDERS) + 1) as tick:
        costs = [cost for size in sizes for cost in benchmark.measure(*size, seed, tick)]
        verdicts = kernel_targets.speed_verdicts(costs) + kernel_targets.quality_verdicts(seed)

    report.records("kernels", costs)
    report.table("kernel-time", "Time for one group", *_by_size(costs, _duration))
    report.table("kernel-memory", "Peak memory", *_by_size(costs, _memory))
    designs = [cost for cost in costs if cost.gap_db is not None]
    gaps = _by_size(designs, lambda cost: f"{cost.gap_db:5.2f}")
    report.table("kernel-quality", "Beams, in mean dB below the bound", *gaps)
    report.records("kernel-targets", verdicts)
    report.table(
        "kernel-targets",
        "Targets, at N=64, K=3",
        ("Claim", "Measured", "Target", "Result"),
        [
            (
                verdict.claim,
                f"{verdict.measured:,.{_decimals(verdict.measured)}f} {verdict.unit}",
                f"{verdict.must_be} {verdict.target:,g}",
                "met" if verdict.met else "missed",
            )
            for verdict in verdicts
        ],
    )
    if not installed("cvxpy"):
        print_note(f"SDR-CA needs CVXPY: {HOW_TO_INSTALL}")
    elif sizes[-1][0] > sdr.SDR_CA_MAX_ELEMENTS:
        print_note(f"SDR-CA is too slow to run above {sdr.SDR_CA_MAX_ELEMENTS} elements")
    report.finish()


def _by_size(
    costs: list["Cost"], show: Callable[["Cost"], str]
) -> tuple[list[str], list[list[str]]]:
    """Headers and rows, with a contender to a row and a size to a column."""
    cells = {(cost.contender, f"N={cost.elements} K={cost.users}"): show(cost) for cost in costs}
    names, sizes = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    rows = [[name, *(cells.get((name, size), "not run") for size in sizes)] for name in names]
    return ["", *sizes], rows


def _duration(cost: "Cost") -> str:
    return _scaled(cost.microseconds, ("µs", "ms", "s"))


def _memory(cost: "Cost") -> str:
    return _scaled(cost.peak_bytes / 1000, ("kB", "MB", "GB"))


def _scaled(value: float, units: tuple[str, str, str]) -> str:
    power = (value >= 1e3) + (value >= 1e6)
    value /= 1000**power
    return f"{value:4.{int(value < 10)}f} {units[power]}"


def _decimals(value: float) -> int:
    return 2 if value < 3 else 1 if value < 100 else 0
