"""`bscontrol status`: the cells of a running service."""

from bscontrol.cli.output import AsJson, print_json, print_line, print_table
from bscontrol.cli.remote import DEFAULT_URL, CaFile, CellName, Token, Url, connect
from bscontrol.models import ArrayInfo, CellInfo, Group, ServingBeam

_NAMES_SHOWN = 8


def status(
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
    cell: CellName = None,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """Show each cell's link, array and serving beam; for one cell, its users and groups too."""
    with connect(url, token, ca_file) as client:
        cells = client.cells() if cell is None else [client.cell(cell).info()]
        if as_json:
            print_json(cells if cell is None else cells[0])
            return
        _print_cells(cells)
        if len(cells) == 1:
            print_line()
            print_line(f"Users heard: {_some(cells[0].users) or 'none yet'}")
            _print_groups(client.cell(cells[0].name).groups())


def _print_cells(cells: list[CellInfo]) -> None:
    print_table(
        ("Cell", "Driver", "Link", "Array", "Users", "Beam", "Calibration"),
        (
            (
                cell.name,
                cell.driver,
                "up" if cell.link.up else "down",
                _describe_array(cell.array) if cell.array else None,
                len(cell.users),
                _describe_beam(cell.beam),
                None if cell.calibration == "none" else cell.calibration,
            )
            for cell in cells
        ),
    )
    for cell in cells:
        if not cell.link.up and cell.link.reason:
            print_line(f"{cell.name} is down: {cell.link.reason}")
        if counts := [f"{count} {cause}" for cause, count in cell.dropped_reports.items() if count]:
            print_line(f"{cell.name} has dropped reports: {', '.join(counts)}")


def _print_groups(groups: list[Group]) -> None:
    if groups:
        print_line()
        print_table(
            ("Group", "Users", "Method", "State", "Min SNR dB", "Age s", "Round"),
            (
                (
                    *(group.name, _some(group.users), group.method, _describe_state(group)),
                    *(group.min_snr_db, group.age_ms and group.age_ms / 1000, group.round),
                )
                for group in groups
            ),
        )


def _describe_array(array: ArrayInfo) -> str:
    size = f"{array.rows}x{array.elements // array.rows}" if array.rows > 1 else array.elements
    return f"{size} elements, {array.bits} bits"


def _describe_beam(beam: ServingBeam | None) -> str:
    if beam is None:
        return "none"
    untrained = "set by hand" if beam.source == "manual" else "from memory"
    origin = untrained if beam.round is None else f"round {beam.round}"
    return origin if beam.group is None else f"{origin} for {beam.group}"


def _describe_state(group: Group) -> str:
    state = "active" if group.active else "trained" if group.beam else "untrained"
    state += ", tracked" * group.track
    return f"{state}, without {_some(group.left_out)}" if group.left_out else state


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more
