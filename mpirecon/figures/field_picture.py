"""A measured selection field, and how far it moves the field-free point."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.figures import colours, drawing
from mpirecon.figures.drawing import WHITE, Picture, Plot, below, beside
from mpirecon.figures.image_pictures import axis_labels
from mpirecon.figures.planes import PLANES, Axes
from mpirecon.physics.selection_field import FieldFit

PIXELS, SAMPLES, ARROWS = 300, 130, 11  # along each side of a plane
ARROW_COLOUR = (0, 200, 255)


def field_picture(fit: FieldFit, name: str) -> Picture:
    """Draw the field and its shifts in three planes through its zero, as far as it was measured."""
    planes = [_plane(fit.radius, axes, SAMPLES) for axes in PLANES]
    inside = [fit.field.radii(points) <= 1 for points in planes]
    rows: list[Picture] = []
    span = -1e3 * fit.radius, 1e3 * fit.radius
    for label, values in (
        ("field strength (mT)", [fit.field.at(points) for points in planes]),
        ("shift of the field-free point (mm)", [fit.field.shifts(points) for points in planes]),
    ):
        sizes = 1e3 * np.linalg.norm(values, axis=-1) * inside
        (scale,) = colours.scales(np.zeros(1), np.array([max(sizes.max(), 0.01)]))
        tiles = []
        for axes, size, known in zip(PLANES, sizes, inside, strict=True):
            plot = Plot((PIXELS, PIXELS), span, span)
            shades = colours.coloured(size[:, None], [scale])
            shades[~known] = WHITE
            plot.fill(shades.reshape(SAMPLES, SAMPLES, 3))
            if rows:
                _draw_shifts(plot, fit, axes)
            tiles.append(plot.framed(*axis_labels(axes)))
        rows.append(beside([*tiles, drawing.colour_bar(scale.table, scale.limits, PIXELS, label)]))
    note = (
        "A line leads from where the gradient alone puts the field-free point (dot) to where it is."
    )
    title = drawing.text(name, drawing.LARGE, rows[0].width)
    return below([title, *rows, drawing.text(note)], centred=True, gap=6)


def _draw_shifts(plot: Plot, fit: FieldFit, axes: Axes) -> None:
    points = _plane(fit.radius, axes, ARROWS)
    points = points[fit.field.radii(points) <= 1]
    ends = 1e3 * np.stack([points, points + fit.field.shifts(points)])[..., list(axes)]
    for line in ends.swapaxes(0, 1):
        plot.line(line[:, 0], line[:, 1], ARROW_COLOUR)
    plot.dots(ends[0, :, 0], ends[0, :, 1], ARROW_COLOUR, 3)


def _plane(radius: float, axes: Axes, count: int) -> Array:
    """Sample a square plane: (count², 3) m, with the second of `axes` fastest."""
    along, points = ((np.arange(count) + 0.5) * 2 / count - 1) * radius, np.zeros((count**2, 3))
    points[:, axes[0]], points[:, axes[1]] = along.repeat(count), np.tile(along, count)
    return points
