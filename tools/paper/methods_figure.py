"""Each phantom by the paper's settings, beside mpirecon's ways and a system matrix's."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes

from mpirecon.commands.study.sweep import Point
from mpirecon.context import log
from mpirecon.errors import InputError
from mpirecon.figures import render
from tools.paper.common import calibrate, save, sweep
from tools.paper.phantoms import Phantoms
from tools.scenes import Settings

PAPER_FOV = {"grid.fov": [34e-3, 30e-3]}

Column = Sequence[Point] | str
"""A method's image of each phantom, or why it has none."""


def draw_methods(folder: Path, phantoms: Phantoms, by_paper: Sequence[Point]) -> None:
    """A method that refuses these scans leaves its reason in the figure, and spares the others."""
    matrix = {"particles.system_matrix": phantoms.matrix}
    columns: dict[str, Column] = {
        f"the paper's settings\n({phantoms.denoiser})": by_paper,
        "Kaczmarz\nwith the system matrix": _column(phantoms, "kaczmarz", matrix),
        "mpirecon\nwith no calibration": _column(phantoms, None, PAPER_FOV),
        "mpirecon\ncalibrated on the dot": _calibrated(folder, phantoms),
        "mpirecon\nwith the system matrix": _column(phantoms, None, PAPER_FOV | matrix),
    }
    figure = render.new_figure(2.6 * len(columns), 2.5 * len(by_paper) + 0.8)
    panels = figure.subplots(len(by_paper), len(columns), sharex=True, sharey=True, squeeze=False)
    lines = []
    for below, (method, column) in zip(panels.T, columns.items(), strict=True):
        below[0].set_title(method, fontsize=10)
        if isinstance(column, str):
            lines.append(f"{' '.join(method.split())} failed: {column}")
            log.warning("%s", lines[-1])
            reason = textwrap.fill(render.literal(column.rpartition(".mdf: ")[2], 300), 34)
            below[0].text(0.04, 0.5, reason, va="center", size=8, transform=below[0].transAxes)
            continue
        for panel, name, point in zip(below, phantoms.subjects, column, strict=True):
            _show(panel, point, phantoms.x_down)
            lines.append(f"{' '.join(method.split())}, {name}: {_found(point)}")
    for row, name in zip(panels, phantoms.subjects, strict=True):
        row[0].set_ylabel(f"{name}\n{row[0].get_ylabel()}")
    for panel in panels.flat:
        panel.label_outer()
    panels[0, 0].yaxis.set_inverted(phantoms.x_down)
    figure.suptitle(f"{phantoms.label} (each on its own scale)")
    save(folder, "phantoms", figure, summary="\n".join(lines))


def _calibrated(folder: Path, phantoms: Phantoms) -> Column:
    output = folder.absolute() / "tracer.yaml"
    try:
        calibrate(phantoms.subjects["dot"], phantoms.dot_size, output, phantoms.scanner)
    except InputError as error:
        return str(error)
    return _column(phantoms, None, PAPER_FOV | {"particles.tracer": output})


def _column(phantoms: Phantoms, config: str | None, settings: Settings) -> Column:
    try:
        result = sweep([*phantoms.subjects.values()], {}, config, phantoms.scanner | settings)
    except InputError as error:
        return str(error)
    return [result.points[index,] for index in range(len(phantoms.subjects))]


def _show(panel: Axes, point: Point, x_down: bool) -> None:
    assert point.image is not None and point.grid is not None
    plane = point.image[:, :, 0]
    axes, plane = ((1, 0), plane.T) if x_down else ((0, 1), plane)
    render.show_plane(panel, plane, point.grid, axes, **render.value_range(plane))


def _found(point: Point) -> str:
    """The verdict, and the place of the brightest voxel."""
    assert point.image is not None and point.grid is not None
    x, y, _ = point.grid.points()[point.image.argmax()] * 1e3
    return f"{point.cells['verdict']}, brightest at x = {x:.1f} mm, y = {y:.1f} mm"
