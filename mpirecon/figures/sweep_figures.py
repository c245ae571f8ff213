"""Contact sheets, and scores over one or two parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpirecon.arrays import Array
from mpirecon.figures import render
from mpirecon.text import brief

TILE = 1.15  # inches
MOST_TICKS = 30


def value_label(value: Any) -> str:
    value = value[0] if isinstance(value, tuple) and len(value) == 1 else value
    return render.literal(brief(value, 3).rpartition("/")[2], 24)


def contact_sheet(
    tiles: Sequence[Sequence[Array | None]],
    row_labels: Sequence[str],
    column_labels: Sequence[str],
    title: str,
    signed_columns: Sequence[int] = (),
) -> Figure:
    """Planes indexed [right, up], each on its own colour scale. None marks a failure."""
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
        for column, plane in enumerate(planes):
            x = left + TILE * (column + 0.5)
            if plane is None:
                sheet.text(x, y, "failed", ha="center", va="center", color="C3")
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


def score_curve(panel: Axes, values: Sequence[Any], scores: Array, names: Sequence[str]) -> None:
    """`scores` is (scans, values). The mean is drawn bold, and its maximum marked."""
    numbers = _as_numbers(values)
    places = np.arange(len(values)) if numbers is None else numbers
    order, mean = np.argsort(places), scores.mean(axis=0)
    for row, name in zip(scores, names, strict=True) if len(scores) > 1 else ():
        panel.plot(
            places[order],
            row[order],
            linewidth=0.8,
            alpha=0.6,
            label=" " + render.literal(name, 20),
        )
    panel.plot(places[order], mean[order], "k.-", label="mean" if len(scores) > 1 else None)
    if numbers is None:
        panel.set_xticks(places, [*map(value_label, values)])
    elif (
        (positive := numbers[numbers > 0]).size
        and numbers.min() >= 0
        and positive.max() > 30 * positive.min()
    ):
        panel.set_xscale("log") if numbers.min() > 0 else panel.set_xscale(
            "symlog", linthresh=positive.min()
        )
    if np.isfinite(mean).any():
        best = int(np.nanargmax(mean))
        panel.plot(
            places[best],
            mean[best],
            "r*",
            markersize=12,
            label=f"best: {value_label(values[best])}",
        )
        panel.legend(fontsize=8, handles=panel.get_lines()[-2:] if len(scores) > 8 else None)


def score_map(
    panel: Axes, across: Sequence[Any], up: Sequence[Any], mean: Array, label: str
) -> None:
    """`mean` is (across, up). Its maximum is marked."""
    shown = panel.imshow(
        mean.T, origin="lower", aspect="auto", cmap="viridis", interpolation="nearest"
    )
    panel.figure.colorbar(shown, ax=panel, label=label)
    step = -(-len(across) // MOST_TICKS)
    panel.set_xticks(
        range(len(across))[::step],
        [*map(value_label, across[::step])],
        rotation=90 * (len(across) > 6),
    )
    step = -(-len(up) // MOST_TICKS)
    panel.set_yticks(range(len(up))[::step], [*map(value_label, up[::step])])
    if np.isfinite(mean).any():
        first, second = divmod(int(np.nanargmax(mean)), len(up))
        panel.plot(first, second, "r*", markersize=12)
        panel.set_title(
            f"best: {np.nanmax(mean):.3g} at {value_label(across[first])}, "
            f"{value_label(up[second])}"
        )


def _as_numbers(values: Sequence[Any]) -> Array | None:
    plain = [
        value[0] if isinstance(value, tuple) and len(value) == 1 else value for value in values
    ]
    return np.array(plain, float) if all(type(value) in (int, float) for value in plain) else None
