"""A picture of the measured regions, and for a series their curves."""

import numpy as np

from mpirecon.data.image import Image
from mpirecon.figures import colours, curves, drawing
from mpirecon.figures.drawing import Picture
from mpirecon.figures.image_pictures import PLANE_PIXELS, axis_labels, captioned, tile, tile_size
from mpirecon.figures.planes import PLANES, Axes, plane_axes, projection
from mpirecon.measuring.amounts import shown_unit
from mpirecon.measuring.statistics import TracerMeasured
from mpirecon.physics.grid import Grid

_GREYS = np.repeat(np.arange(256, dtype=np.uint8)[:, None], 3, axis=1)


def region_picture(image: Image, tracers: list[TracerMeasured], name: str) -> Picture:
    grid, blocks = image.grid, []
    views = PLANES if len(grid.axes) == 3 else (plane_axes(grid),)
    for tracer in tracers:
        title = tracer.name if len(tracers) > 1 else ""
        blocks.append(drawing.beside([_outlines(tracer, grid, axes, title) for axes in views]))
        names = [part.region.name for part in tracer.regions]
        palette = [*colours.curve_colours(len(names)), drawing.INK]
        if image.frames.count > 1:
            factor, unit = curves.time_unit(image.timing.times)
            scale, amount_unit = shown_unit(image)
            amounts = scale * np.array([part.curve for part in (*tracer.regions, tracer.total)]).T
            labels = f"time ({unit})", f"amount ({amount_unit})"
            times, peaks = image.timing.times * factor, amounts.argmax(axis=0)[None]
            blocks.append(
                curves.curves(times, amounts, [*names, "total"], labels, (640, 260), peaks, palette)
            )
        elif names:
            blocks.append(drawing.legend(zip(names, palette, strict=False)))
    return captioned(drawing.below(blocks, centred=True), image, name)


def _outlines(tracer: TracerMeasured, grid: Grid, axes: Axes, title: str) -> Picture:
    """Outline the regions on a grey maximum projection across `axes` and over time."""
    plane = projection(tracer.brightest, axes)[..., None]
    scale = colours.Scale(0, (0, max(float(plane.max()), 1e-30)), _GREYS)
    plot = tile(plane, [scale], grid, axes, tile_size(grid, axes, PLANE_PIXELS))
    palette = colours.curve_colours(len(tracer.regions))
    for part, colour in zip(tracer.regions, palette, strict=True):
        shares = np.zeros(grid.voxels)
        shares[part.region.voxels] = part.region.shares
        plot.outline(projection(shares.reshape(grid.size), axes) >= shares.max() / 2, colour)
    return plot.framed(*axis_labels(axes), title)
