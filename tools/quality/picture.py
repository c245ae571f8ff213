"""The README's picture: the first scanner's phantoms, by each method."""

import numpy as np
from matplotlib.figure import Figure

import mpirecon
from mpirecon.arrays import Array
from mpirecon.commands.simulate import truth_path
from mpirecon.physics.grid import Grid
from tools import plotting
from tools.quality.random_scanners import METHODS, Study

PANEL = 1.75  # inches
TITLES = {
    "paper": "the paper's method,\ntuned",
    "kaczmarz": "Kaczmarz, tuned\n(225 places)",
    "none": "mpirecon,\nno calibration",
    "places-9": "mpirecon,\nnine places",
    "matrix": "mpirecon,\n225 places",
}


def picture(study: Study) -> Figure:
    is_stated = study.transfer_functions[0]
    laboratory = study.laboratory(study.seeds[0], is_stated)
    rows, columns = len(study.phantoms), 1 + len(TITLES)
    figure = plotting.new_figure(PANEL * columns, PANEL * rows + 0.7)
    panels = figure.subplots(rows, columns, squeeze=False)
    for panel, title in zip(panels[0], ["truth", *TITLES.values()], strict=True):
        panel.set_title(title, fontsize=9)
    for index, (row, shape) in enumerate(zip(panels, study.phantoms, strict=True)):
        truth, grid = _plane(mpirecon.load(truth_path(laboratory.scan(shape))))
        plotting.show_plane(row[0], truth, grid, (0, 1), False)
        for panel, method in zip(row[1:], TITLES, strict=True):
            outcome = study.by_scanner(method, is_stated)[0][index]
            plane, own = 0 * truth, grid
            if (file := laboratory.image(method, shape)).exists():
                plane, own = _plane(mpirecon.load(file))
            plotting.show_plane(panel, plane, own, (0, 1), False)
            panel.set_facecolor("black")  # a calibrated field of view can be smaller
            panel.set(xlim=row[0].get_xlim(), ylim=row[0].get_ylim())  # a matrix reaches farther
            score = f"{outcome.aligned_psnr if METHODS[method].is_aligned else outcome.psnr:.1f} dB"
            panel.text(0.03, 0.02, score, color="white", fontsize=8, transform=panel.transAxes)
    figure.suptitle(
        f"Simulated scans by the random scanner {laboratory.seed}. Each image is "
        f"{1e3 * grid.fov[0]:.0f} mm wide and has its own colour scale.",
        fontsize=10,
    )
    return figure


def _plane(image: mpirecon.Reconstruction) -> tuple[Array, Grid]:
    size = np.array(image.data.shape[1:])
    return image.data[0, :, :, 0], Grid(size, image.fov, image.center, (0, 1))
