"""Curves over time or along a line."""

from collections.abc import Sequence

import numpy as np

from mpirecon.arrays import Array
from mpirecon.figures import colours, drawing
from mpirecon.figures.drawing import Picture, Plot


def time_unit(times: Array) -> tuple[float, str]:
    """The factor from seconds to the unit that suits these times, and its name."""
    return (1e3, "ms") if abs(times).max() < 2 else (1.0, "s")


def curves(
    x: Array,
    values: Array,
    names: Sequence[str],
    labels: tuple[str, str],
    size: tuple[int, int],
    marked: Array | None = None,
    palette: Sequence[colours.Colour] = (),
    spanning: Array | None = None,
) -> Picture:
    """Plot `values` (N, curves) over x (N,). `marked` (M, curves) indexes points that get a dot.

    The vertical axis covers 0 and the values, or `spanning` in their place.
    """
    covered = values if spanning is None else spanning
    limits = min(float(covered.min()), 0), 1.08 * max(float(covered.max()), 0)
    factor, note = drawing.common_power(limits)
    plot = Plot(size, (x.min(), x.max()), (limits[0] / factor, limits[1] / factor))
    palette = palette or colours.curve_colours(len(names))
    for index, (curve, colour) in enumerate(zip(values.T / factor, palette, strict=True)):
        plot.line(x, curve, colour, 2)
        if marked is not None:
            plot.dots(x[marked[:, index]], curve[marked[:, index]], colour, 6)
    picture = plot.framed(*labels)
    picture.paste(drawing.text(note, drawing.SMALL), (drawing.LEFT, drawing.TOP - 19))
    if len(names) == 1:
        return picture
    return drawing.below([picture, drawing.legend(zip(names, palette, strict=True))], centred=True)


def steps(edges: Array, values: Array) -> tuple[Array, Array]:
    """The corners of a staircase with `values` (N, ...) between `edges` (N + 1,)."""
    return np.repeat(edges, 2)[1:-1], np.repeat(values, 2, axis=0)
