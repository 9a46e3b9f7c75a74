"""Tables with a row a path. A unit is converted if stated, and refused if it only looks wrong."""

from dataclasses import replace

import numpy as np

from hw_drivers.array import Floats
from hw_drivers.files.tables import Block, Table, find_columns
from hw_drivers.files.tables.cells import is_number, key, number
from hw_drivers.files.traces.trace import MAX_DELAY_NS, MAX_GAIN_DB, RayFormat, Trace
from hw_drivers.files.units import setting, within_a_turn

_BARE = ("snapshot", "user", "gain_db", "phase_deg", "aod_az_deg", "aod_el_deg", "delay_ns")
_COLUMNS = {
    "snapshot": ("step", "time_step", "frame", "time", "t"),
    "user": ("user_id", "ue", "ue_id", "rx", "rx_id", "receiver"),
    "transmitter": ("tx", "tx_id"),
    "gain_db": ("path_gain",),
    "power": ("rx_power", "received_power"),
    "loss": ("path_loss", "pl"),
    "amplitude": ("magnitude", "abs_a"),
    "phase_deg": (),
    "aod_az_deg": ("azimuth", "aod_azimuth", "aod_phi", "phi_t"),
    "aod_el_deg": ("elevation", "aod_elevation"),
    "zenith": ("aod_zenith", "aod_zen", "zod", "aod_theta", "theta_t"),
    "delay_ns": ("tau", "toa"),
}
_NEEDED = ("user", "phase_deg", "aod_az_deg")
_GAINS = ("gain_db", "power", "loss", "amplitude")
_NS = {"s": 1e9, "ms": 1e6, "us": 1e3}
_LEAST_LOSS_DB = 40  # a metre at 2.4 GHz; no relative gain is so high
_LEAST_DB = 0.1  # gains that are mostly nearer to 0 than this are not in dB
_HALF_TURN = 3.2  # radians, with room for rounding
_STEEPEST_DEG = 60  # most paths leave nearer the horizon than this
_SET = f"set {setting('ray_units')} to"


def read_path_table(table: Table, told: RayFormat, delays: bool) -> Trace:
    wanted = {name: others for name, others in _COLUMNS.items() if delays or name != "delay_ns"}
    columns = find_columns(table, wanted, wanted.keys() - set(_NEEDED), _BARE) or {}
    gain = next((name for name in _GAINS if name in columns), None)
    tilt = next((name for name in ("aod_el_deg", "zenith") if name in columns), None)
    if not (gain and tilt) or (delays and "delay_ns" not in columns):
        names = ", ".join(_BARE[1 : None if delays else -1])
        tracers = "nor is this the output of NIST Q-D, Wireless InSite or DeepMIMO 4"
        raise table.error(table.rows[0], f"no header names all of {names}; {tracers}")
    columns = _real_paths(columns, gain, told)

    gain_db, sign_deg = _gains(columns[gain], gain, told)
    azimuth, elevation, phase = _angles(columns, tilt, told)
    steps = columns["snapshot"].numbers()[:, 0] if "snapshot" in columns else np.zeros(len(phase))
    snapshot = np.unique(steps, return_inverse=True)[1]
    delay_ns = _delays_ns(columns["delay_ns"]) if delays else None
    users, notes = columns["user"].names(), tuple(table.notes)
    return Trace(users, snapshot, gain_db, phase + sign_deg, azimuth, elevation, delay_ns, notes)


def _real_paths(columns: dict[str, Block], gain: str, told: RayFormat) -> dict[str, Block]:
    """Those of the chosen transmitter, without the rows that only pad."""
    gains, table = columns[gain], columns[gain].table
    senders = list(columns["transmitter"].cells()) if "transmitter" in columns else None
    chosen = told.chosen(table.path, dict.fromkeys(senders or "0"))
    is_linear = _gain_unit(gains, gain, told) in ("amplitude", "power")

    def is_padding(cell: str, azimuth: str) -> bool:
        if is_number(cell):
            return is_linear and number(cell) == 0
        return number(cell) is not None and (bool(cell) or not is_number(azimuth))

    pads = map(is_padding, gains.cells(), columns["aod_az_deg"].cells())
    ours = (sender == chosen for sender in senders or "0" * len(gains.rows))
    rows = [row for row, pad, our in zip(gains.rows, pads, ours, strict=True) if our and not pad]
    if not rows:
        raise table.error(None, "no path reaches any receiver")
    return {name: replace(block, rows=rows) for name, block in columns.items()}


def _gain_unit(column: Block, name: str, told: RayFormat) -> str:
    if unit := told.unit_among("db", "loss", "amplitude", "power"):
        return unit
    if column.unit in ("db", "dbm", "dbw") or not (column.unit or name == "amplitude"):
        return "loss" if name == "loss" else "db"
    if name in ("amplitude", "power"):
        return name
    if column.unit in ("w", "mw") and name != "loss":
        return "power"
    raise column.table.error(None, f"{column.heading!r} is not in dB; {_SET} amplitude or power")


def _gains(column: Block, name: str, told: RayFormat) -> tuple[Floats, Floats]:
    """In dB, and the phase in degrees that the sign of an amplitude adds."""
    values, unit = column.numbers()[:, 0], _gain_unit(column, name, told)
    sign_deg = np.zeros(len(values))
    if unit in ("amplitude", "power"):
        least = -1 if "amplitude" in told.units else 0  # a lower value is more likely dB
        cause = f"is negative, so hardly a linear {unit}; give a sign as 180° of phase"
        column.refuse(values < least, f"{cause}, or {_SET} db")
        sign_deg[values < 0] = 180
        values = (20 if unit == "amplitude" else 10) * np.log10(np.abs(values))
    elif not told.unit_among("db", "loss"):
        _check_db(column, name, values)
    column.refuse(np.abs(values) > MAX_GAIN_DB, f"is not a gain within ±{MAX_GAIN_DB} dB")
    return -values if unit == "loss" else values, sign_deg


def _check_db(column: Block, name: str, values: Floats) -> None:
    """A loss and a plain `gain` are dB by custom. Under other headings, the values must show it."""
    size = np.median(np.abs(values[values != 0])) if values.any() else np.inf
    if column.unit or name == "loss" or key(column.heading) in ("gain", "gaindb"):
        may_be_linear = size < (1 if values.min() >= 0 else _LEAST_DB)
    else:  # an amplitude may have either sign
        may_be_linear = size < 1 or (values.min() >= 0 if name == "power" else values.max() > 0)
    if may_be_linear:
        cause = f"looks like a linear gain, not dB; {_SET} amplitude, power, db or loss"
        column.refuse(values != 0, cause)
    if name != "loss" and values.min() > _LEAST_LOSS_DB:
        raise column.error(0, f"looks like a path loss, not a gain; {_SET} loss or db")
    if name == "loss" and values.max() < 0:
        raise column.error(0, f"looks like a gain, not a path loss; {_SET} db or loss")
    if not column.unit and key(column.heading) == "gain" and values.max() > 0:
        _note(column, "dB")


def _note(column: Block, unit: str) -> None:
    column.table.notes.append(f"{column.table.path}: taking {column.heading!r} for {unit}")


def _direction_units(
    azimuths: Block, tilts: Block, is_zenith: bool, is_chance: bool, said: str | None
) -> tuple[str, str]:
    """A heading's unit holds, unless both say degrees and the values of both belie it."""
    azimuth, tilt = azimuths.numbers(), tilts.numbers()
    is_alike = azimuths.unit == tilts.unit != "radians"
    if is_alike and within_a_turn(azimuth) and np.abs(tilt).max() < _HALF_TURN and not is_chance:
        if not said:
            also = "and also to zenith if the angles are from the vertical"
            cause = f"and the other angles look like radians; {_SET} radians or degrees, {also}"
            raise azimuths.error(0, cause)
        return said, said
    # Radians reach π from the vertical, and ±π/2 from the horizon.
    is_small = within_a_turn(tilt) and np.abs(tilt).max() < _HALF_TURN / (1 + (tilt.min() < 0))
    for column, in_doubt in ((azimuths, within_a_turn(azimuth)), (tilts, is_small)):
        if not in_doubt or column.unit or said:
            continue
        if not is_alike or (is_zenith and column is tilts):
            advice = f"end its heading in _rad or _deg, or {_SET} radians or degrees"
            raise column.error(0, f"has no unit, and looks like radians; {advice}")
        _note(column, "degrees, like the other angles")
    return azimuths.unit or said or "degrees", tilts.unit or said or "degrees"


def _phase_unit(phases: Block, told: RayFormat, is_mislabelled: bool) -> str:
    """`is_mislabelled` if the directions are radians under headings that say degrees."""
    if own := told.unit_among("phase-degrees", "phase-radians"):
        return own.removeprefix("phase-")
    phase, said = phases.numbers(), told.unit_among("degrees", "radians")
    advice = f"{_SET} phase-radians or phase-degrees"
    if phases.unit != "radians" and len(phase) > 1 and within_a_turn(phase):
        if said and (phases.unit in ("", said) or is_mislabelled):
            return said
        raise phases.error(0, f"and the other phases look like radians; {advice}")
    if not phases.unit and said == "radians" and 4 * _HALF_TURN < np.abs(phase).max() <= 360:
        raise phases.error(0, f"and the other phases look like degrees; {advice}")
    return phases.unit or said or "degrees"


def _angles(columns: dict[str, Block], tilt: str, told: RayFormat) -> tuple[Floats, Floats, Floats]:
    """Azimuth, elevation and phase, in degrees."""
    azimuths, tilts, phases = blocks = [columns[name] for name in ("aod_az_deg", tilt, "phase_deg")]
    azimuth, elevation, phase = values = [block.numbers()[:, 0] for block in blocks]
    said = told.unit_among("elevation", "zenith")
    is_zenith, unit = (said or tilt) == "zenith", told.unit_among("degrees", "radians")
    # A few paths may all leave near the axis by chance; their phases then show the degrees.
    is_chance = not unit and len(phase) < 4 and np.abs(phase).max() > 7
    units = _direction_units(azimuths, tilts, is_zenith, is_chance, unit)
    phase_unit = _phase_unit(phases, told, (azimuths.unit, units[0]) == ("degrees", "radians"))
    azimuth, elevation, phase = (
        np.degrees(np.clip(each, -1e12, 1e12)) if its == "radians" else each
        for each, its in zip(values, (*units, phase_unit), strict=True)
    )
    azimuths.refuse(np.abs(azimuth) > 360.01, "is not an azimuth within ±360°")

    if is_zenith:
        tilts.refuse(np.abs(elevation - 90) > 90.01, "is not a zenith angle of 0° to 180°")
        return azimuth, 90 - elevation, phase
    hint = f"; if these are zenith angles, {_SET} zenith"
    tilts.refuse(np.abs(elevation) > 90.01, f"is not an elevation, within 90° of the horizon{hint}")
    if not said and elevation.min() >= 0 and np.median(elevation) > _STEEPEST_DEG:
        cause = f"looks like a zenith angle, not an elevation; {_SET} zenith or elevation"
        tilts.refuse(elevation > _STEEPEST_DEG, cause)
    return azimuth, elevation, phase


def _delays_ns(column: Block) -> Floats:
    scale = _NS.get(column.unit, 1)
    delays = column.numbers()[:, 0]
    column.refuse((delays < 0) | (delays > MAX_DELAY_NS / scale), "is not a delay of 0 to 1 ms")
    if scale == 1 and delays.max() < MAX_DELAY_NS * 1e-9:
        column.refuse(delays > 0, "seems to be in seconds; head the column delay_s, or give ns")
    return delays * scale
