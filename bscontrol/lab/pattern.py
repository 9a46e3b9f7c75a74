"""A picture of a designed beam."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bscontrol.lab.extras import require
from bscontrol.models import ArrayInfo, Design
from hw_drivers.array import Array, Codes, Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANGE_DB = 30
_NAMED_USERS = 10
_LONGEST_LABEL = 24


def gain_db(array: Array, codes: Codes, angle_deg: ArrayLike, elevation_deg: ArrayLike) -> Floats:
    """The gain over one element, in each direction."""
    across = array.direction(angle_deg) * np.cos(np.radians(elevation_deg))
    field = array.steering(across, array.direction(elevation_deg)).conj() @ array.weights(codes)
    return np.asarray(10 * np.log10(np.abs(field) ** 2 + 1e-12))


def plot_pattern(info: ArrayInfo, design: Design, path: Path) -> None:
    """A polar pattern for a linear array, or a map for a planar one, with the users on it."""
    array = Array(**info.model_dump())
    figure = require("matplotlib.figure").Figure(figsize=(9, 5.5), layout="constrained")
    figure.suptitle(
        f"{array.elements} elements, {array.bits} bits: minimum SNR {design.min_snr_db:.1f} dB"
    )
    _draw(figure, array, design)
    figure.savefig(path, dpi=130)


def _draw(figure: "Figure", array: Array, design: Design) -> None:
    codes = array.check(design.beam.codes)
    top = 5 * np.ceil(10 * np.log10(array.elements) / 5)
    label = "gain over one element (dB)"
    planar = array.rows > 1
    if planar:
        axes = figure.add_subplot(xlabel="angle (°)", ylabel="elevation (°)")
        grid = np.linspace(-90, 90, 241)
        gains = [gain_db(array, codes, grid, elevation) for elevation in grid]
        image = axes.pcolormesh(
            grid, grid, gains, vmin=top - _RANGE_DB, vmax=top, cmap="Blues", rasterized=True
        )
        figure.colorbar(image, label=label)
    else:
        axes = figure.add_subplot(projection="polar", ylim=(top - _RANGE_DB, top))
        axes.set(theta_zero_location="N", theta_direction=-1, thetamin=-90, thetamax=90)
        axes.set_title(label, y=0.1, fontsize="medium")
        grid = np.linspace(-90, 90, max(1441, 8 * array.elements))
        axes.plot(np.radians(grid), gain_db(array, codes, grid, 0).clip(top - _RANGE_DB), "k", lw=1)

    marks, names = [], []
    for user in design.users:
        if user.angle_deg is None or user.predicted_snr_db is None:
            continue
        gain = max(float(gain_db(array, codes, user.angle_deg, 0)), top - _RANGE_DB)
        place = (
            (user.angle_deg, user.elevation_deg) if planar else (np.radians(user.angle_deg), gain)
        )
        marks += axes.plot(*place, "o", markersize=9, markeredgecolor="white")
        # Matplotlib's font has no glyph for many scripts, and takes $ to begin a formula.
        name = ascii(user.id)[1:-1] if max(user.id) > "\u04ff" else repr(user.id)[1:-1]
        name = name[:_LONGEST_LABEL].replace("$", r"\$")
        names.append(f"{name}: {user.predicted_snr_db:.1f} dB")
    if 0 < len(marks) <= _NAMED_USERS:
        figure.legend(marks, names, loc="outside right center", frameon=False)
