"""Pictures of an image: a line, a plane, a volume's slices, or a series' contact sheet.

Several tracers are shown one by one, each on its own scale, and then together.
"""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.image import Image
from mpirecon.figures import colours, curves, drawing
from mpirecon.figures.colours import Scale
from mpirecon.figures.drawing import Picture, Plot, below, beside
from mpirecon.figures.motion_figure import rate_plots
from mpirecon.figures.planes import PLANES, Axes, across, plane_axes, projection
from mpirecon.measuring.amounts import shown_unit, total_curves
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES

SHEET_COLUMNS, SHEET_FRAMES = 6, 18
PLANE_PIXELS, SLICE_PIXELS, SHEET_PIXELS = 420, 280, 156  # along the longest side
THINNEST_PIXELS = 24


@dataclass(frozen=True)
class Layer:
    """One tracer, or all of them overlaid."""

    title: str
    scales: list[Scale]


def picture(image: Image, name: str, note: str = "") -> Picture:
    """Draw the overview that is written beside an image."""
    layers = layers_of(image)
    if image.frames.count > 1:
        return captioned(_series(image, layers), image, name, note)
    stack = image.stacks.read(0, 1)[0]
    if len(image.grid.axes) == 3:
        return captioned(volume_view(image, layers, stack), image, name, note)
    axes = plane_axes(image.grid)
    return captioned(flat_view(image, layers, projection(stack, axes), axes), image, name, note)


def layers_of(image: Image) -> list[Layer]:
    """The layers to draw, with colour scales that hold for all frames."""
    extremes = np.array(
        [(chunk.min((0, 1, 2, 3)), chunk.max((0, 1, 2, 3))) for chunk in image.stacks.chunks()]
    )
    scales = colours.scales(extremes[:, 0].min(axis=0), extremes[:, 1].max(axis=0))
    if len(scales) == 1:
        return [Layer("", scales)]
    apart = [Layer(name, [scale]) for name, scale in zip(image.names, scales, strict=True)]
    return [*apart, Layer("overlay", scales)]


def captioned(body: Picture, image: Image, name: str, note: str = "") -> Picture:
    """Add the name, a note, and the verdict unless that is good."""
    kinds = [kind for kind in ("simulated", "hybrid") if image.findings.diagnostics.get(kind)]
    remark = drawing.text(f" ({', '.join(kinds)})" if kinds else "", drawing.LARGE)
    parts = [beside([drawing.text(name, drawing.LARGE, body.width - remark.width - 20), remark])]
    if note:
        parts.append(drawing.text(note, widest=body.width))
    if (verdict := image.verdict) and verdict.level != "good":
        strip = drawing.banner(f"Verdict: {verdict}", body.width, colours.VERDICTS[verdict.level])
        parts.append(strip)
    return below([*parts, body], centred=True, gap=6)


def flat_view(image: Image, layers: list[Layer], plane: Array, axes: Axes) -> Picture:
    """Draw the layers of `plane` (na, nb, T) side by side. A line scan is drawn as curves."""
    grid = image.grid
    if len(grid.axes) == 1:
        axis = grid.axes[0]
        edges = np.linspace(grid.box[0, axis], grid.box[1, axis], grid.size[axis] + 1) * 1e3
        corners = curves.steps(edges, plane.reshape(-1, len(image.names)))
        labels = f"{AXIS_NAMES[axis]} (mm)", _label(image)
        limits = np.array([scale.limits for scale in layers[-1].scales])
        return curves.curves(*corners, image.names, labels, (560, 300), spanning=limits)
    size = tile_size(grid, axes, PLANE_PIXELS if len(layers) == 1 else SLICE_PIXELS + 40)
    parts = []
    for layer in layers:
        parts.append(
            tile(plane, layer.scales, grid, axes, size).framed(*axis_labels(axes), layer.title)
        )
        parts += _bar(image, layer, size[1])
    return beside(parts)


def slice_title(grid: Grid, axis: int, index: int) -> str:
    return f"slice at {AXIS_NAMES[axis]} = {round(grid.coordinates(axis)[index] * 1e3, 1) + 0} mm"


def volume_view(image: Image, layers: list[Layer], stack: Array, slices: bool = True) -> Picture:
    """Draw maximum projections. One tracer also gets `slices` through its brightest voxel."""
    grid = image.grid

    def row(layer: Layer, voxel: tuple[np.intp, ...] | None) -> Picture:
        tiles = []
        for axes in PLANES:
            axis = across(axes)
            if voxel is None:
                plane, title = projection(stack, axes), f"maximum along {AXIS_NAMES[axis]}"
            else:
                plane, title = (
                    stack.take(voxel[axis], axis),
                    slice_title(grid, axis, int(voxel[axis])),
                )
            plot = tile(plane, layer.scales, grid, axes, tile_size(grid, axes, SLICE_PIXELS))
            tiles.append(
                plot.framed(*axis_labels(axes), ", ".join(filter(None, (layer.title, title))))
            )
        height = max(part.height for part in tiles) - drawing.TOP - drawing.BOTTOM
        return beside([*tiles, *_bar(image, layer, height)])

    rows = [row(layer, None) for layer in layers]
    if slices and len(layers) == 1:
        rows.insert(0, row(layers[0], np.unravel_index(stack.argmax(), stack.shape)))
    return below(rows)


def _series(image: Image, layers: list[Layer]) -> Picture:
    grid, axes = image.grid, plane_axes(image.grid)
    wanted = SHEET_FRAMES if len(layers) == 1 else SHEET_COLUMNS
    picks = np.unique(np.linspace(0, image.frames.count - 1, wanted).round().astype(int))
    planes = [projection(image.stacks.read(pick, pick + 1)[0], axes) for pick in picks]
    factor, unit = curves.time_unit(image.timing.times)
    times, size = image.timing.times * factor, tile_size(grid, axes, SHEET_PIXELS)
    starts, blocks = range(0, len(picks), SHEET_COLUMNS), []
    for layer in layers:
        tiles = []
        for index, (plane, pick) in enumerate(zip(planes, picks, strict=True)):
            x_label, y_label = axis_labels(axes)
            first, title = index % SHEET_COLUMNS == 0, f"{times[pick]:.5g} {unit}"
            framed = tile(plane, layer.scales, grid, axes, size).framed(
                x_label if layer is layers[-1] and index >= starts[-1] else "",
                y_label if first else "",
                f"{layer.title}, {title}" if layer.title and first else title,
            )
            tiles.append(
                framed.crop((0, 0, (drawing.LEFT if first else 4) + size[0] + 4, framed.height))
            )
        sheet = below([beside(tiles[start : start + SHEET_COLUMNS]) for start in starts])
        height = len(starts) * (size[1] + drawing.TOP + 4) - drawing.TOP - 4
        blocks.append(beside([sheet, *_bar(image, layer, height)]))
    if len(grid.axes) == 3:
        blocks.insert(0, drawing.text("Each frame shows the maximum along z."))
    width = max(blocks[-1].width - drawing.LEFT - 96 * (len(layers) == 1), 400)
    marked = np.repeat(picks[:, None], len(image.names), axis=1)
    labels = f"time ({unit})", "total amount"
    amounts = shown_unit(image)[0] * total_curves(image)
    totals = curves.curves(times, amounts, image.names, labels, (width, 120), marked)
    return below([*blocks, totals, *rate_plots(image.findings, width)])


def tile(plane: Array, scales: list[Scale], grid: Grid, axes: Axes, size: tuple[int, int]) -> Plot:
    (left, bottom), (right, top) = grid.box[:, list(axes)] * 1e3
    plot = Plot(size, (left, right), (bottom, top))
    plot.fill(colours.coloured(plane, scales))
    return plot


def tile_size(grid: Grid, axes: Axes, longest: int) -> tuple[int, int]:
    """Return a plane's size in pixels, with one scale for all planes of a volume."""
    sides = grid.fov[list(axes)] / grid.fov[list({*grid.axes, *axes})].max() * longest
    return max(round(sides[0]), THINNEST_PIXELS), max(round(sides[1]), THINNEST_PIXELS)


def axis_labels(axes: Axes) -> tuple[str, str]:
    return f"{AXIS_NAMES[axes[0]]} (mm)", f"{AXIS_NAMES[axes[1]]} (mm)"


def _label(image: Image) -> str:
    return f"concentration ({image.unit})"


def _bar(image: Image, layer: Layer, height: int) -> list[Picture]:
    """Draw the layer's colour bar. An overlay has none."""
    if len(layer.scales) > 1:
        return []
    label = _label(image) if height > 200 else image.unit
    return [drawing.colour_bar(layer.scales[0].table, layer.scales[0].limits, height, label)]
