"""A measured selection field, and how far it moves the field-free point."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.figures import drawing
from mpirecon.figures.colours import Scale
from mpirecon.figures.drawing import Picture, below, beside
from mpirecon.figures.panels import Panel
from mpirecon.figures.planes import PLANES, View
from mpirecon.figures.plots import colour_bar
from mpirecon.physics.grid import Grid
from mpirecon.physics.selection_field import FieldFit

PIXELS, SAMPLES, ARROWS = 300, 130, 11  # along each side of a plane
ARROW_COLOUR = (0, 200, 255)
NOTE = "A line leads from where the gradient alone puts the field-free point (dot) to where it is."


def field_picture(fit: FieldFit, name: str) -> Picture:
    """Draw the field and its shifts in three planes through its zero, as far as it was measured."""
    rows: list[Picture] = []
    for label, vectors in (
        ("field strength (mT)", fit.field.at),
        ("shift of the field-free point (mm)", fit.field.shifts),
    ):
        grids = [_plane(fit.radius, axes, SAMPLES) for axes in PLANES]
        sizes = 1e3 * np.linalg.norm([vectors(grid.points()) for grid in grids], axis=-1)
        sizes[np.array([fit.field.radii(grid.points()) > 1 for grid in grids])] = np.nan
        scale, tiles = Scale.of(np.r_[sizes.ravel(), 0.01]), []
        for axes, grid, size in zip(PLANES, grids, sizes, strict=True):
            panel = Panel(size.reshape(*grid.size, 1), grid, View(axes))
            plot = panel.plot([scale], 2 * fit.radius / PIXELS, (True, True))
            for line in _shifts(fit, axes) if rows else ():
                plot.draw("line", line[:, 0], line[:, 1], ARROW_COLOUR, 1.5).draw(
                    "dots", line[:1, 0], line[:1, 1], ARROW_COLOUR, 4
                )
            tiles.append(plot.framed())
        rows.append(beside([*tiles, colour_bar(scale, PIXELS, label)]))
    title = drawing.text(name, drawing.LARGE, rows[0].width)
    return below([title, *rows, drawing.text(NOTE)], centred=True, gap=6)


def _shifts(fit: FieldFit, axes: tuple[int, int]) -> Array:
    """The two ends of each line, (N, 2, 2) mm."""
    points = _plane(fit.radius, axes, ARROWS).points()
    points = points[fit.field.radii(points) <= 1]
    return 1e3 * np.stack([points, points + fit.field.shifts(points)], axis=1)[..., list(axes)]


def _plane(radius: float, axes: tuple[int, int], count: int) -> Grid:
    return Grid.over(np.outer([-radius, radius], np.ones(3)), np.full(3, 2 * radius / count), axes)
