"""`bscontrol export`: a recorded round as files."""

import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from bscontrol.cli.output import print_line, print_note
from bscontrol.cli.remote import DEFAULT_URL, CaFile, CellName, Token, Url, connect, fetch_round
from bscontrol.models import RoundRecord
from bscontrol.offline.sweep_export import beams_csv, log_of_round, rssi_csv, slots_csv


def export(
    round_id: Annotated[
        int | None, typer.Argument(metavar="[ROUND]", help="Its id. Default: the latest.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write to. Default: round-ID.")
    ] = None,
    long: Annotated[
        bool, typer.Option("--long", help="Write readings as user, beam, rssi_dbm.")
    ] = False,
    url: Url = DEFAULT_URL,
    cell: CellName = None,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """Save a recorded round: beams.csv and rssi.csv for `design`, and round.json for `replay`.

    Example: bscontrol export 41 --out logs/hall
    """
    with connect(url, token, ca_file) as client:
        record = fetch_round(client.cell(cell), round_id)
    folder = out or Path(f"round-{record.id}")
    beams, rssi, whole = (folder / name for name in ("beams.csv", "rssi.csv", "round.json"))
    log = log_of_round(record)
    files = {
        beams: beams_csv(log),
        rssi: rssi_csv(log, long=long),
        whole: record.model_dump_json().encode() + b"\n",
    }
    if record.task.fixed:
        files[folder / "slots.csv"] = slots_csv(record)
    if not log.phases_deg.size:
        del files[beams]
    for path, content in files.items():
        if path.exists() and path.read_bytes() != content:
            raise ValueError(f"{path} holds something else; choose another folder with --out")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        path.write_bytes(content)

    print_line(f"Round {record.id} is in {folder}. To use it:")
    print_line(f"  bscontrol replay {shlex.quote(str(whole))}")
    if record.task.fixed:
        print_note("this board has fixed beams, so it cannot send what `design` would make")
    elif record.task.response is None:
        options = ["--beams", str(beams), "--rssi", str(rssi), *_design_options(record)]
        print_line(f"  bscontrol design {shlex.join(options)}")
    else:
        print_note(
            "this round used a calibration, which the CSV files lack, so `design` would find wrong "
            "angles and a poor beam in them; use `replay`, with --method to try another"
        )


def _design_options(record: RoundRecord) -> list[str]:
    """What `design` needs to know that the CSV files do not say."""
    array = record.task.array
    reports = [report for sweep in record.sweeps for report in sweep.reports]
    floors = [report.rssi_dbm[beam] for report in reports for beam in report.floored]
    options = {
        "--bits": array.bits,
        "--spacing": array.spacing if array.spacing != 0.5 else None,
        "--rows": array.rows if array.rows > 1 else None,
        "--noise-dbm": _commonest([report.noise_dbm for report in reports]),
        "--floor-dbm": _commonest(floors),
    }
    return [f"{option}={value:g}" for option, value in options.items() if value is not None]


def _commonest(values: Sequence[float | None]) -> float | None:
    return Counter(values).most_common(1)[0][0] if values else None
