"""`bscontrol evaluate`: quality figures, on channels that the methods never see."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from bscontrol.cli.evaluate_calibration import calibration
from bscontrol.cli.evaluate_doctor import doctor
from bscontrol.cli.evaluate_memory import memory
from bscontrol.cli.evaluate_slots import slots
from bscontrol.cli.evaluate_stored import stored
from bscontrol.cli.evaluate_tracking import tracking
from bscontrol.cli.file_options import (
    CarrierGhz,
    OffsetsUnit,
    RayUnits,
    Transmitter,
    assumptions_noted,
    ray_format,
)
from bscontrol.cli.output import AsJson, print_note
from bscontrol.cli.report import DEFAULT_OUT, Out, Report, Seed, refuse_options_before_subcommand
from bscontrol.lab.quality import real_links, scenarios
from hw_drivers.array import Array
from hw_drivers.files.offsets import read_offsets
from hw_drivers.files.units import spacing_notes
from hw_drivers.limits import MAX_GROUP_USERS, MAX_SAMPLES
from hw_drivers.sim.channel_files import read_channels
from hw_drivers.sim.channels import Band
from hw_drivers.sim.receiver import Receiver

_DRAWS = 400
_REAL_DRAWS = 100  # their rounds are several times longer

evaluate = typer.Typer()
evaluate.command()(tracking)
evaluate.command()(memory)
evaluate.command()(calibration)
evaluate.command()(slots)
evaluate.command()(stored)
evaluate.command()(doctor)

_own = partial(
    typer.Option, rich_help_panel="A scenario of your own, in place of the standard ones"
)


@evaluate.callback(invoke_without_command=True)
def beams(
    context: typer.Context,
    only: Annotated[
        Literal["targets", "real", "snr", "gain"] | None,
        typer.Option(help="One part: the targets, real links, or one of the paper's two figures."),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(help="The folder of public data sets, which some scenarios need."),
    ] = None,
    draws: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10**6,
            help=f"Groups for each figure. Default: {_DRAWS}, and {_REAL_DRAWS} for real links.",
        ),
    ] = None,
    sdr_draws: Annotated[
        int, typer.Option(min=0, help="How many of them SDR-CA and SDR-FD solve, which are slow.")
    ] = 50,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: AsJson = False,
    rays: Annotated[
        Path | None,
        _own(help="A table of paths, or a ray tracer's output. Default: the paper's model."),
    ] = None,
    broadside: Annotated[
        float | None,
        _own(help="The azimuth that the array faces, in degrees. Default: its users'."),
    ] = None,
    channels: Annotated[Path | None, _own(help="Or an array of channels.")] = None,
    bandwidth_mhz: Annotated[float | None, _own(help="Default: a single frequency.")] = None,
    irregular: Annotated[
        bool | None, _own("--irregular", help="Elements on no grid, with uneven patterns.")
    ] = None,
    offsets: Annotated[Path | None, _own(help="Element offsets, hidden from the methods.")] = None,
    users: Annotated[int | None, _own(help="K. Default: 3.", min=1, max=MAX_GROUP_USERS)] = None,
    elements: Annotated[
        int | None, _own(help="N. Default: 64, or as in the channels or offsets.", min=2)
    ] = None,
    bits: Annotated[int | None, _own(help="B. Default: 6.", min=1)] = None,
    rows: Annotated[int | None, _own(help="Of a planar array. Default: 1.", min=1)] = None,
    spacing: Annotated[float | None, _own(help="In wavelengths. Default: 0.5.")] = None,
    snr_db: Annotated[float | None, _own(help="P/σ². Default: 18.", min=-60, max=100)] = None,
    samples: Annotated[
        int | None, _own(help="Averaged in a reading. Default: 1.", min=1, max=MAX_SAMPLES)
    ] = None,
    noise_free: Annotated[
        bool | None, _own("--noise-free", help="Readings have the noise taken out, as RSRP does.")
    ] = None,
    ray_units: RayUnits = None,
    transmitter: Transmitter = None,
    carrier_ghz: CarrierGhz = None,
    offsets_unit: OffsetsUnit = None,
) -> None:
    """Score every method against the bound, and redraw the paper's figures.

    Example: bscontrol evaluate --rays factory_60ghz.csv --broadside 170 --users 4
    """
    if context.invoked_subcommand:
        refuse_options_before_subcommand(context)
        return
    from bscontrol.cli import evaluate_parts as parts  # loads Numba; --help need not wait

    if not rays and (ray_units or transmitter):
        raise ValueError("--ray-units and --transmitter need a ray file: give --rays")
    if offsets_unit and not offsets:
        raise ValueError("--offsets-unit needs a file: give --offsets")
    own = rays, broadside, offsets, users, elements, bits, rows, spacing, snr_db
    real_world = channels, bandwidth_mhz, carrier_ghz, irregular, samples, noise_free
    real_draws, draws = draws or _REAL_DRAWS, draws or _DRAWS
    if all(option is None for option in (*own, *real_world)):
        standard = [] if only == "real" else scenarios.target_scenarios(data)
        real = real_links.real_scenarios(data) if only in (None, "real") else []
        report = Report(out, as_json)
        if only in (None, "targets"):
            parts.targets(report, standard, draws, seed, complete=data is not None)
        if real:
            parts.real_links(report, real, real_draws, seed, real_links.missing_files(data))
        if only in (None, "snr"):
            parts.min_snr(report, draws, min(sdr_draws, draws), seed)
        if only in (None, "gain"):
            parts.gain_error(report, draws, seed)
        report.finish()
        return

    if only or data:
        raise ValueError("--only and --data are for the standard scenarios, not for your own")
    if broadside is not None and rays is None:
        raise ValueError("--broadside needs a ray file: give --rays")
    if not all(math.isfinite(value or 0) for value in (broadside, snr_db)):
        raise ValueError("--broadside and --snr-db must be finite numbers")
    if channels and (rays or irregular or bandwidth_mhz is not None):
        raise ValueError("--channels excludes --rays, --irregular and --bandwidth-mhz")
    if carrier_ghz is not None and bandwidth_mhz is None and rays is None:
        raise ValueError("--carrier-ghz needs a band or a ray file: give --bandwidth-mhz or --rays")
    band = None
    if bandwidth_mhz:
        band = Band(bandwidth_mhz) if carrier_ghz is None else Band(bandwidth_mhz, carrier_ghz)
    if channels and not elements:
        elements = read_channels(channels).shape[-1]
    context.with_resource(assumptions_noted())
    offsets_deg = None if offsets is None else read_offsets(offsets, offsets_unit)
    usual = scenarios.STANDARD_ARRAY
    array = Array(
        elements or (usual.elements if offsets_deg is None else len(offsets_deg)),
        bits or usual.bits,
        usual.spacing if spacing is None else spacing,
        rows or usual.rows,
    )
    for note in spacing_notes(array.spacing):
        print_note(note)
    if channels:
        scenario = scenarios.file_scenario(array, users or 3, channels)
    elif rays:
        told = ray_format(ray_units, band.carrier_ghz if band else carrier_ghz, transmitter)
        scenario = scenarios.ray_scenario(
            array, users or 3, rays, broadside, band, bool(irregular), told
        )
    else:
        scenario = scenarios.paper_scenario(array, users or 3, band, bool(irregular))
    receiver = Receiver(samples=samples or 1, noise_free=bool(noise_free))
    scenario = replace(scenario, receiver=receiver)
    if offsets_deg is not None:
        scenario = scenarios.with_offsets(scenario, offsets_deg)
    if snr_db is not None:
        scenario = replace(scenario, snr_db=snr_db)
    report = Report(out, as_json)
    parts.scenario(report, scenario, draws, seed)
    report.finish()
