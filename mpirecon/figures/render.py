"""Painting with matplotlib, without pyplot's global state."""

import io
import threading
import warnings
from typing import Any

import numpy as np
from matplotlib import colors, rc_context, transforms
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpirecon.arrays import Array
from mpirecon.figures.colours import Scale
from mpirecon.figures.drawing import Mark, Picture
from mpirecon.figures.panels import Panel
from mpirecon.physics.sequence import AXIS_NAMES

DPI = 100  # pixels of a Picture in an inch
_DRAWING = threading.Lock()  # matplotlib shares its fonts between threads
_EDITABLE_TEXT: Any = {"svg.fonttype": "none", "pdf.fonttype": 42, "image.composite_image": False}


def to_bytes(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with _DRAWING, warnings.catch_warnings(), rc_context(_EDITABLE_TEXT):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format=kind, dpi=figure.dpi)
    return buffer.getvalue()


def as_figure(picture: Picture) -> Figure:
    figure = Figure((picture.width / DPI, picture.height / DPI), dpi=DPI)
    _paint(axes := figure.add_axes((0, 0, 1, 1)), picture.marks, np.zeros(2), np.ones(2))
    axes.set(xlim=(0, picture.width), ylim=(picture.height, 0))
    axes.set_axis_off()
    return figure


def _paint(axes: Axes, marks: list[Mark], origin: Array, pixel: Array) -> None:
    """Paint marks whose pixel (x, y) lies at origin + (x, y) · pixel in the axes' coordinates."""
    for kind, content, colour, weight, size, corner in marks:
        start, end = origin + pixel * corner, origin + pixel * np.add(corner, size)
        style: Any = {"color": np.divide(colour, 255)}
        if kind == "pixels":
            extent = start[0], end[0], end[1], start[1]
            axes.imshow(content, extent=extent, interpolation="none", aspect=axes.get_aspect())
        elif kind in ("text", "upright"):
            x, y = start + pixel * ((0, weight) if kind == "text" else (weight, size[1]))
            style |= {"rotation": 90 * (kind == "upright"), "rotation_mode": "anchor"}
            axes.text(x, y, content, size=weight * 72 / DPI, parse_math=False, **style)
        else:
            box = transforms.TransformedBbox(transforms.Bbox([start, end]), axes.transData)
            style |= {
                "area": {"alpha": weight, "linewidth": 0},
                "line": {"linewidth": weight * 72 / DPI},
                "dots": {"linestyle": "", "marker": "o", "ms": weight * 72 / DPI, "mew": 0},
            }[kind]
            draw: Any = axes.fill if kind == "area" else axes.plot
            draw(*(start + pixel * content).T, **style)[0].set_clip_box(box)


def show_panel(axes: Axes, panel: Panel, scale: Scale, label: str) -> None:
    """Draw a panel of one tracer in mm. The first of the axes' images holds its values."""
    grid, shown = panel.grid, list(panel.view.axes)
    if len(grid.axes) == 1:
        axes.step(grid.coordinates(grid.axes[0]) * 1e3, panel.stack.ravel(), where="mid")
        axes.set(xlabel=f"{AXIS_NAMES[grid.axes[0]]} (mm)", ylabel=label)
        axes.set(yscale="log" if scale.is_log else "linear", ylim=scale.limits)
        return
    norm = (colors.LogNorm if scale.is_log else colors.Normalize)(*scale.limits)
    palette = colors.ListedColormap(scale.table / 255).with_extremes(bad=scale.table[0] / 255)
    (left, bottom), (right, top) = 1e3 * grid.box[:, shown]
    image = axes.imshow(
        panel.view.of(panel.stack)[..., 0].T,
        palette,
        norm,
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="nearest",
    )
    axes.figure.colorbar(image, ax=axes, label=label)
    area = panel.plot([scale], grid.fov[shown].max() / 400).area
    pixel = np.array([(right - left) / area.width, (bottom - top) / area.height])
    _paint(axes, area.marks[panel.anatomy is None :], np.array([left, top]), pixel)
    x, y = (f"{AXIS_NAMES[axis]} (mm)" for axis in shown)
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel=x, ylabel=y)
