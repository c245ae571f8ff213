"""The picture beside an image: a line, a plane, a volume's slices, or a series' contact sheet."""

import numpy as np
from matplotlib.figure import Figure

from mpirecon.arrays import Array
from mpirecon.data.image import Image
from mpirecon.figures import render
from mpirecon.physics.sequence import AXIS_NAMES

SHEET_COLUMNS, SHEET_FRAMES = 6, 18
PLANES = ((0, 1), (0, 2), (1, 2))


def picture(image: Image, name: str) -> Figure:
    if image.frames.count > 1:
        figure = _series(image)
    else:
        figure = (_line, _plane, _volume)[len(image.grid.axes) - 1](image, image.frames.all()[0])
    notes = [note for note in ("simulated", "hybrid") if image.findings.diagnostics.get(note)]
    figure.suptitle(render.literal(name, 40) + (f" ({', '.join(notes)})" if notes else ""))
    return figure


def _label(image: Image) -> str:
    return f"concentration ({render.literal(image.unit, 30)})"


def _line(image: Image, volume: Array) -> Figure:
    figure, axis = render.new_figure(6, 3.5), image.grid.axes[0]
    panel = figure.add_subplot(xlabel=f"{AXIS_NAMES[axis]} (mm)", ylabel=_label(image))
    panel.step(image.grid.coordinates(axis) * 1e3, volume.ravel(), where="mid")
    return figure


def _plane(image: Image, volume: Array) -> Figure:
    # A fixed layout, since this picture is on the path of every run and solving one is slow.
    figure, axes = Figure((5.8, 4.8), dpi=110), render.plane_axes(image.grid)
    panel = figure.add_axes((0.125, 0.11, 0.655, 0.79))
    shown = render.show_plane(
        panel, render.projection(volume, axes), image.grid, axes, **render.value_range(volume)
    )
    figure.colorbar(shown, panel.inset_axes((1.04, 0, 0.05, 1)), label=_label(image))
    return figure


def _volume(image: Image, volume: Array) -> Figure:
    figure, grid, limits = render.new_figure(11, 6.2), image.grid, render.value_range(volume)
    panels, brightest = figure.subplots(2, 3), np.unravel_index(volume.argmax(), volume.shape)
    for (above, below), axes in zip(panels.T, PLANES, strict=True):
        across = 3 - sum(axes)
        shown = render.show_plane(
            above, volume.take(brightest[across], across), grid, axes, **limits
        )
        above.set_title(
            f"slice at {AXIS_NAMES[across]} = "
            f"{grid.coordinates(across)[brightest[across]] * 1e3:.1f} mm"
        )
        render.show_plane(below, render.projection(volume, axes), grid, axes, **limits)
        below.set_title(f"maximum along {AXIS_NAMES[across]}")
    figure.colorbar(shown, ax=panels, label=_label(image), shrink=0.8)
    return figure


def _series(image: Image) -> Figure:
    grid, frames, axes = image.grid, image.frames, render.plane_axes(image.grid)
    summaries = [
        (chunk.sum(axis=(1, 2, 3), dtype=float), chunk.min(), chunk.max())
        for chunk in frames.chunks()
    ]
    limits = render.value_range(np.array([summary[1:] for summary in summaries]))
    totals = np.concatenate([summary[0] for summary in summaries]) * grid.voxel_volume
    picks = np.unique(np.linspace(0, frames.count - 1, SHEET_FRAMES).round().astype(int))
    rows, times = -(-len(picks) // SHEET_COLUMNS), image.timing.times * 1e3
    height = 1.75 * rows + 2.7
    figure = Figure((11, height), dpi=110)
    sheet = figure.add_gridspec(
        rows,
        SHEET_COLUMNS,
        left=0.07,
        right=0.88,
        bottom=2.3 / height,
        top=1 - 0.65 / height,
        wspace=0.08,
        hspace=0.25,
    )
    for place, pick in enumerate(picks):
        panel, plane = (
            figure.add_subplot(sheet[place]),
            render.projection(frames.read(pick, pick + 1)[0], axes),
        )
        shown = render.show_plane(
            panel, plane, grid, axes, place == (rows - 1) * SHEET_COLUMNS, **limits
        )
        panel.set_title(f"{times[pick]:.5g} ms", fontsize=9)
    label = _label(image) + (", maximum along z" if len(grid.axes) == 3 else "")
    figure.colorbar(
        shown, figure.add_axes((0.9, 2.3 / height, 0.015, 1 - 2.95 / height)), label=label
    )
    curve = figure.add_axes(
        (0.07, 0.5 / height, 0.81, 1.1 / height), xlabel="time (ms)", ylabel="total signal"
    )
    curve.plot(times, totals)
    curve.plot(times[picks], totals[picks], "o", markersize=3)
    curve.set_ylim(min(totals.min(), 0), 1.1 * max(totals.max(), 1e-30))
    return figure
