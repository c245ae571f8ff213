"""Two images and their difference."""

import numpy as np
from matplotlib.figure import Figure, SubFigure

from mpirecon.data.image import Image
from mpirecon.diagnosis.metrics import Scores
from mpirecon.figures import render
from mpirecon.figures.planes import plane_axes, projection
from mpirecon.numerics.resampling import resampled


def difference_picture(
    tracers: list[tuple[Image, Image, Scores]], names: tuple[str, str]
) -> Figure:
    """Draw a row for each tracer, with its image, reference, difference and scores.

    Of a series the middle frame is shown, and of a volume the largest magnitude along z.
    """
    figure = render.new_figure(12, 4 * len(tracers))
    rows = figure.subfigures(len(tracers), squeeze=False)[:, 0]
    for row, (image, reference, scores) in zip(rows, tracers, strict=True):
        label = f"{render.literal(image.names[0], 30)}: " if len(tracers) > 1 else ""
        _draw_row(row, image, reference, scores, names, label)
    return figure


def _draw_row(
    figure: SubFigure,
    image: Image,
    reference: Image,
    scores: Scores,
    names: tuple[str, str],
    label: str,
) -> None:
    grid, middle = reference.grid, reference.frames.count // 2
    ours = scores.scale * resampled(image.frames.read(middle, middle + 1)[0], image.grid, grid)
    theirs = reference.frames.read(middle, middle + 1)[0]
    axes = plane_axes(grid)
    panels, limits = (
        figure.subplots(1, 3, sharey=True),
        render.value_range(np.array([ours, theirs])),
    )
    for panel, volume, name in zip(panels, (ours, theirs), names, strict=False):
        shown = render.show_plane(panel, projection(volume, axes), grid, axes, **limits)
        panel.set_title(render.literal(name, 32))
    figure.colorbar(shown, ax=panels[:2], shrink=0.85)
    above, below = projection(ours - theirs, axes), projection(theirs - ours, axes)
    difference = np.where(above >= below, above, -below)
    figure.colorbar(
        render.show_plane(panels[2], difference, grid, axes, **render.signed_range(difference)),
        shrink=0.85,
    )
    panels[2].set_title("difference")
    frame = (
        f"; frame {middle + 1} of {reference.frames.count}" if reference.frames.count > 1 else ""
    )
    figure.suptitle(
        f"{label}PSNR {scores.psnr:.2f} dB, SSIM {scores.ssim:.3f}, scale {scores.scale:.4g}{frame}"
    )
