"""The README's picture: one tracer's phantoms, by each method."""

import numpy as np
from matplotlib.figure import Figure

from mpirecon.figures import render
from tools.quality.realistic import Comparison

PANEL = 1.75  # inches


def picture(comparison: Comparison) -> Figure:
    denoiser = comparison.paper.settings["deconvolve.denoiser"]
    methods = {
        f"the paper's method, tuned\n({denoiser} denoiser\nin place of DRUNet)": (
            comparison.paper.points
        ),
        "Kaczmarz, tuned\n(15 × 15 system matrix)": comparison.kaczmarz.points,
        "mpirecon\nwith no parameters": comparison.blind,
        "mpirecon, calibrated\non one point sample": comparison.calibrated,
    }
    rows, columns = len(comparison.truths), 1 + len(methods)
    figure = render.new_figure(PANEL * columns, PANEL * rows + 0.85)
    panels = figure.subplots(rows, columns, squeeze=False)
    for panel, title in zip(panels[0], ["truth", *methods], strict=True):
        panel.set_title(title, fontsize=9)
    for index, (row, truth) in enumerate(zip(panels, comparison.truths, strict=True)):
        field = comparison.calibrated[index].grid  # the truth's too: what the trajectory covers
        assert field is not None
        render.show_plane(row[0], truth, field, (0, 1), False, **render.value_range(truth))
        for panel, points in zip(row[1:], methods.values(), strict=True):
            point = points[index]
            assert point.image is not None and point.grid is not None
            plane = point.image[:, :, 0]
            render.show_plane(panel, plane, point.grid, (0, 1), False, **render.value_range(plane))
            panel.set(xlim=row[0].get_xlim(), ylim=row[0].get_ylim())  # a matrix reaches farther
            score = f"{point.cells['psnr']:.1f} dB"
            panel.text(0.03, 0.02, score, color="white", fontsize=8, transform=panel.transAxes)
    width = np.ptp(panels[0, 0].get_xlim())
    figure.suptitle(
        f"Simulated scans of the stock tracer '{comparison.tracer}'. Each image is {width:.0f} mm "
        "wide and has its own colour scale.",
        fontsize=10,
    )
    return figure
