"""`bscontrol replay`: run a recorded round again, on this machine."""

from pathlib import Path
from typing import Annotated

import typer
from pydantic import ValidationError

from bscontrol.cli.output import AsJson, print_design, print_json, print_line, print_note
from bscontrol.cli.remote import DEFAULT_URL, CaFile, CellName, Token, Url, connect, fetch_round
from bscontrol.models import Design, Method, RoundRecord
from bscontrol.validation import describe_faults
from hw_drivers.files.text import FileError, read_text


def replay(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[ROUND]",
            help="A round's id, or an exported folder or JSON file. Default: the latest round.",
        ),
    ] = None,
    method: Annotated[Method | None, typer.Option(help="Default: the round's own.")] = None,
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
    cell: CellName = None,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """Design again from a round's recorded readings. The array is not touched.

    Example: bscontrol replay 41 --method subarray
    """
    from bscontrol.offline import records  # loads Numba, which --help need not wait for

    if source is None or source.isdecimal():
        with connect(url, token, ca_file) as client:
            record = fetch_round(client.cell(cell), None if source is None else int(source))
    else:
        record = _read_record(Path(source))
    design = records.replay(record, method)
    if not design.retraced and method in (None, record.method):
        print_note(
            f"this release cannot retrace the steps of round {record.id}, "
            "so the beam is designed from all of its readings"
        )
    if as_json:
        print_json(design)
    else:
        print_design(design)
        print_line(_compare(record, design))


def _read_record(path: Path) -> RoundRecord:
    path = path / "round.json" if path.is_dir() else path
    try:
        return RoundRecord.model_validate_json(read_text(path))
    except ValidationError as error:
        fault = describe_faults(error.errors()[:1], "field")
        raise FileError(path, None, f"not an exported round ({fault})") from None


def _compare(record: RoundRecord, design: Design) -> str:
    # A writable slot says only where the beam was stored at the time.
    same_slot = not record.task.fixed or (record.beam and record.beam.slot == design.beam.slot)
    if record.beam and record.beam.codes == design.beam.codes and same_slot:
        return f"This is the beam of round {record.id}."
    if record.min_snr_db is None:
        return f"Round {record.id} served nobody."
    return f"Round {record.id} chose another beam, with a minimum of {record.min_snr_db:.1f} dB."
