"""Contact sheets, and scores over one or two parameters."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import EngFormatter, FuncFormatter

from mpirecon.arrays import Array
from mpirecon.figures import render
from mpirecon.text import brief

TILE = 1.15  # inches
MAX_TICKS = 30
PREFIXED = ("m", "s", "T", "Hz", "A/m")


class Tile(NamedTuple):
    """One picture on a contact sheet.

    plane: indexed [right, up]; None leaves a gap. width: m, for a scale bar. remark: on it.
    """

    plane: Array | None
    width: float | None = None
    remark: str = ""


def value_label(value: Any, unit: str = "") -> str:
    """Format a value with its unit, such as "17 nm", or a file by its name."""
    return render.literal(_with_unit(value, unit), 24)


def _with_unit(value: Any, unit: str) -> str:
    if isinstance(value, tuple | list):
        text = ", ".join(_with_unit(item, unit) for item in value)
        return text if len(value) == 1 else f"[{text}]"
    if isinstance(value, str):
        return PurePath(value).name or value
    if not unit or not isinstance(value, float):
        return brief(value, 4)
    if unit == "rad":
        return f"{np.degrees(value):.4g}°"
    return EngFormatter(unit)(float(f"{value:.4g}")) if unit in PREFIXED else f"{value:.4g} {unit}"


def contact_sheet(
    tiles: Sequence[Sequence[Tile | Array | None]],
    row_labels: Sequence[str],
    column_labels: Sequence[str],
    title: str,
    signed_columns: Sequence[int] = (),
) -> Figure:
    """Draw planes indexed [right, up], each on its own colour scale. None marks a failure."""
    left = 0.3 + 0.075 * max(len(line) for label in row_labels for line in label.split("\n"))
    top = (
        0.4 + 0.2 * title.count("\n") + 0.2 * max(label.count("\n") + 1 for label in column_labels)
    )
    size = (max(left + TILE * len(column_labels) + 0.15, 6.5), top + TILE * len(row_labels) + 0.1)
    figure = Figure(size, dpi=110)
    # One set of axes in inches holds every tile: hundreds of separate ones would be slow.
    sheet = figure.add_axes((0, 0, 1, 1))
    sheet.set_axis_off()
    for row, (planes, label) in enumerate(zip(tiles, row_labels, strict=True)):
        y = size[1] - top - TILE * (row + 0.5)
        sheet.text(left - 0.08, y, label, ha="right", va="center", fontsize=9)
        for column, tile in enumerate(planes):
            x = left + TILE * (column + 0.5)
            if tile is None:
                sheet.text(x, y, "failed", ha="center", va="center", color="C3")
                continue
            plane, metres, remark = tile if isinstance(tile, Tile) else Tile(tile)
            if plane is None:
                continue
            width, height = 0.48 * TILE * np.array(plane.shape) / max(plane.shape)
            height = max(height, 0.1 * TILE)
            style = (
                render.signed_range(plane) if column in signed_columns else {"cmap": render.COLOURS}
            )
            extent = (x - width, x + width, y - height, y + height)
            sheet.imshow(
                plane.T,
                origin="lower",
                extent=extent,
                interpolation="nearest",
                **style,
            )
            _annotate(sheet, extent, metres, remark)
    for column, label in enumerate(column_labels):
        sheet.text(
            left + TILE * (column + 0.5),
            size[1] - top + 0.03,
            label,
            ha="center",
            va="bottom",
            fontsize=9,
        )
    sheet.text(size[0] / 2, size[1] - 0.08, title, ha="center", va="top", fontsize=10)
    sheet.set(xlim=(0, size[0]), ylim=(0, size[1]))
    return figure


def _annotate(sheet: Axes, extent: Sequence[float], metres: float | None, remark: str) -> None:
    """Draw a scale bar at a tile's lower left, or below a flat tile, and a remark on top."""
    left, right, bottom, top = extent
    is_flat = top - bottom < TILE / 2
    if remark:
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        at = top + (0.14 if is_flat else -0.04)
        sheet.text(left + 0.04, at, remark, va="top", fontsize=7, color="C3", bbox=box)
    if metres:
        decade = 10 ** np.floor(np.log10(metres / 3))
        length = max(step * decade for step in (1, 2, 5) if step * decade <= metres / 2.999)
        start, at, colour = (
            left + 0.05,
            bottom + (-0.2 if is_flat else 0.05),
            "k" if is_flat else "w",
        )
        rim = [] if is_flat else [withStroke(linewidth=2.2, foreground="k")]
        sheet.plot(
            [start, start + (right - left) * length / metres],
            [at, at],
            colour,
            linewidth=1.5,
            solid_capstyle="butt",
            path_effects=rim,
        )
        sheet.text(
            start,
            at + 0.02,
            f"{length * 1e3:g} mm",
            va="bottom",
            fontsize=6,
            color=colour,
            path_effects=rim,
        )


def score_curve(
    panel: Axes, values: Sequence[Any], scores: Array, names: Sequence[str], unit: str = ""
) -> None:
    """Plot `scores` (scans, values), with the mean in bold and its maximum marked."""
    numbers = _as_numbers(values)
    positions = np.arange(len(values)) if numbers is None else numbers
    order, mean = np.argsort(positions), scores.mean(axis=0)
    for row, name in zip(scores, names, strict=True) if len(scores) > 1 else ():
        panel.plot(
            positions[order],
            row[order],
            linewidth=0.8,
            alpha=0.6,
            label=" " + render.literal(name, 20),
        )
    panel.plot(positions[order], mean[order], "k.-", label="mean" if len(scores) > 1 else None)
    if numbers is None:
        panel.set_xticks(positions, [value_label(value, unit) for value in values])
    elif (
        (positive := numbers[numbers > 0]).size
        and numbers.min() >= 0
        and positive.max() > 30 * positive.min()
    ):
        panel.set_xscale("log") if numbers.min() > 0 else panel.set_xscale(
            "symlog", linthresh=positive.min()
        )
    if numbers is not None and unit:
        panel.xaxis.set_major_formatter(FuncFormatter(lambda at, _: value_label(float(at), unit)))
    if np.isfinite(mean).any():
        best = int(np.nanargmax(mean))
        panel.plot(
            positions[best],
            mean[best],
            "r*",
            markersize=12,
            label=f"best: {value_label(values[best], unit)}",
        )
        panel.legend(fontsize=8, handles=panel.get_lines()[-2:] if len(scores) > 8 else None)


def score_map(
    panel: Axes,
    across: Sequence[Any],
    up: Sequence[Any],
    mean: Array,
    label: str,
    units: Sequence[str] = ("", ""),
) -> None:
    """Draw the scores `mean` (across, up) as a map, with the maximum marked."""
    shown = panel.imshow(
        mean.T, origin="lower", aspect="auto", cmap="viridis", interpolation="nearest"
    )
    panel.figure.colorbar(shown, ax=panel, label=label)
    step = -(-len(across) // MAX_TICKS)
    panel.set_xticks(
        range(len(across))[::step],
        [value_label(value, units[0]) for value in across[::step]],
        rotation=90 * (len(across) > 6),
    )
    step = -(-len(up) // MAX_TICKS)
    panel.set_yticks(range(len(up))[::step], [value_label(value, units[1]) for value in up[::step]])
    if np.isfinite(mean).any():
        first, second = divmod(int(np.nanargmax(mean)), len(up))
        panel.plot(first, second, "r*", markersize=12)
        panel.set_title(
            f"best: {np.nanmax(mean):.3g} at {value_label(across[first], units[0])}, "
            f"{value_label(up[second], units[1])}"
        )


def _as_numbers(values: Sequence[Any]) -> Array | None:
    plain = [
        value[0] if isinstance(value, tuple) and len(value) == 1 else value for value in values
    ]
    return np.array(plain, float) if all(type(value) in (int, float) for value in plain) else None
