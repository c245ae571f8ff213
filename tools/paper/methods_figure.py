"""Each phantom by the paper's settings, beside mpirecon's ways and a system matrix's."""

import csv
import io
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from mpirecon.commands.study.sweep import Point, Subject
from mpirecon.commands.study.workers import Failure
from mpirecon.context import log
from tools import plotting
from tools.paper.common import calibrate, reconstruct, save
from tools.paper.nine_places import write_nine_places
from tools.paper.outlines import Match, best_match
from tools.paper.phantoms import Phantoms
from tools.scenes import Settings

PAPER_FOV = {"grid.fov": [34e-3, 30e-3]}
AUTHORS_KACZMARZ = {  # as the data set's authors reconstruct it
    "preprocess.channels": ["x", "y"],
    "preprocess.high_pass_harmonic": 0,
    "deconvolve.kaczmarz_weighting": "noise",
    "deconvolve.kaczmarz_min_frequency": 0,
    "deconvolve.kaczmarz_snr_threshold": 0,
    "deconvolve.nu0": 0.1,
    "deconvolve.iterations": 100,
}
FITTED = ("preprocess.gradient_scale", "preprocess.flip_axes")  # a tracer file brings its own
FIELDS = ["method", "phantom", "verdict", "psnr", "aligned_psnr", "empty_psnr", "outline", "mirror"]

Column = Sequence[Point]
"""A method's image of each phantom. One that failed has none, and a message that says why."""


def draw_methods(folder: Path, phantoms: Phantoms, by_paper: Column) -> None:
    """A method that refuses a scan leaves its reason in the figure, and spares the others."""
    columns = {f"the paper's settings\n({phantoms.denoiser})": by_paper}
    columns |= _columns(folder.absolute(), phantoms)
    figure = plotting.new_figure(2.6 * len(columns), 2.5 * len(by_paper) + 0.8)
    panels = figure.subplots(len(by_paper), len(columns), sharex=True, sharey=True, squeeze=False)
    lines, scores = [], csv.writer(table := io.StringIO())
    scores.writerow(FIELDS)
    for below, (title, column) in zip(panels.T, columns.items(), strict=True):
        below[0].set_title(title, fontsize=10)
        method = " ".join(title.split())
        for panel, name, point in zip(below, phantoms.subjects, column, strict=True):
            if point.image is None or point.grid is None:
                lines.append(f"{method}, {name} failed: {point.cells['message']}")
                log.warning("%s", lines[-1])
                _show_reason(panel, point.cells["message"])
                continue
            plane = point.image[:, :, 0]
            axes, shown = ((1, 0), plane.T) if phantoms.x_down else ((0, 1), plane)
            plotting.show_plane(panel, shown, point.grid, axes)
            x, y, _ = point.grid.points()[point.image.argmax()] * 1e3
            verdict = point.cells["verdict"]
            lines.append(
                f"{method}, {name}: {verdict}, brightest at x = {x:.1f} mm, y = {y:.1f} mm"
            )
            if name in phantoms.outlines:
                match = best_match(plane, point.grid, phantoms.outlines[name])
                _show_match(panel, match, axes)
                figures = [f"{x:.1f}" for x in (match.psnr, match.aligned_psnr, match.empty_psnr)]
                scores.writerow([method, name, verdict, *figures, match.outline, match.mirror])
                lines[-1] += "; {} dB, aligned {} dB, mirrored: {}".format(
                    *figures[:2], match.mirror
                )
    for row, name in zip(panels, phantoms.subjects, strict=True):
        row[0].set_ylabel(f"{name}\n{row[0].get_ylabel()}")
    for panel in panels.flat:
        panel.label_outer()
    halves = np.array(PAPER_FOV["grid.fov"])[:: -1 if phantoms.x_down else 1] * 500
    panels[0, 0].set(xlim=(-halves[0], halves[0]), ylim=(-halves[1], halves[1]))
    panels[0, 0].yaxis.set_inverted(phantoms.x_down)
    figure.suptitle(f"{phantoms.label} (each on its own scale)")
    save(
        folder,
        "phantoms",
        figure,
        table.getvalue() if phantoms.outlines else None,
        "\n".join(lines),
    )


def _columns(folder: Path, phantoms: Phantoms) -> Iterator[tuple[str, Column]]:
    scanner = phantoms.scanner
    sized = scanner | {"particles.matrix_sample_size": list(phantoms.sample_size)}
    matrix = sized | {"particles.system_matrix": phantoms.matrix}

    def column(config: str | None, settings: Settings) -> Column:
        return reconstruct([*phantoms.subjects.values()], config, settings)

    def calibrated(tracer: Callable[[], Path]) -> Column:
        others = {key: value for key, value in scanner.items() if key not in FITTED}
        try:
            settings = PAPER_FOV | others | {"particles.tracer": tracer()}
        except Exception as error:
            return [Point({"message": Failure.of(error).message})] * len(phantoms.subjects)
        return column(None, settings)

    def on_the_dot() -> Path:
        dot = phantoms.subjects["dot"]
        return calibrate(dot, phantoms.dot_size, folder / "tracer.yaml", scanner)

    def on_nine_places() -> Path:
        nine = write_nine_places(phantoms.matrix, folder / "scans" / "nine.mdf", scanner)
        listed = scanner | {"particles.matrix_center": "auto"}  # its places are corrected already
        return calibrate(Subject("nine", nine), phantoms.sample_size, folder / "nine.yaml", listed)

    kaczmarz = AUTHORS_KACZMARZ | phantoms.kaczmarz | matrix
    yield "Kaczmarz\nwith the system matrix", column("kaczmarz", kaczmarz)
    if phantoms.header_alone is not None:
        yield "mpirecon\nfrom the scan alone", column(None, PAPER_FOV | phantoms.header_alone)
    known = "" if phantoms.header_alone is None else ",\ngiven the authors' gradient"
    yield f"mpirecon\nwith no calibration{known}", column(None, PAPER_FOV | scanner)
    yield "mpirecon\ncalibrated on the dot", calibrated(on_the_dot)
    yield "mpirecon\ncalibrated on nine places", calibrated(on_nine_places)
    yield "mpirecon\nwith the system matrix", column(None, PAPER_FOV | matrix)


def _show_reason(panel: Axes, message: str) -> None:
    reason = textwrap.fill(plotting.literal(message.rpartition(".mdf: ")[2], 300), 34)
    panel.text(0.04, 0.5, reason, va="center", size=8, transform=panel.transAxes)


def _show_match(panel: Axes, match: Match, axes: tuple[int, int]) -> None:
    for corners in match.polygons:
        panel.fill(*corners.T[list(axes)], fill=False, edgecolor="cyan", linewidth=0.6)
    box = {"facecolor": "white", "linewidth": 0, "pad": 1}
    text = f"{match.psnr:.1f} dB, aligned {match.aligned_psnr:.1f}"
    panel.text(0.02, 0.02, text, size=8, bbox=box, transform=panel.transAxes)
