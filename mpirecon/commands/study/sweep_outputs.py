"""What `sweep` writes: a table, a contact sheet and, with truths, the scores."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from mpirecon.arrays import Array
from mpirecon.commands.study.sweep import Point, Sweep
from mpirecon.commands.study.sweep_axes import unit_of
from mpirecon.commands.study.table import (
    IMAGE_COLUMNS,
    VERDICT_COLUMNS,
    as_csv,
    for_excel,
    read_csv,
)
from mpirecon.config.model import KEYS
from mpirecon.figures import render, sweep_figures
from mpirecon.figures.planes import plane_axes, projection
from mpirecon.figures.sweep_figures import Tile, value_label
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import OutputKind, is_released_figure
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES

TABLE, SHEET, SCORES = "sweep.csv", "sheet.png", "scores.png"
SCORE_COLUMNS = [
    prefix + name for prefix in ("", "absolute_", "trace_") for name in ("psnr", "ssim")
]
MAX_ROWS = 40  # of a contact sheet; a larger sweep is thinned, to keep the picture usable
MAX_COLUMNS = 30  # likewise


def sweep_paths(folder: Path, scored: bool) -> list[Path]:
    return [folder / name for name in (TABLE, SHEET, SCORES)[: 2 + scored]]


def sweep_kinds(folder: Path) -> dict[Path, OutputKind]:
    """Map the sweep's files to their kinds, for the argument `unnamed` of `Outputs`."""

    def is_released(path: Path) -> bool:
        return is_released_figure(path) and kinds[folder / TABLE].matches(folder / TABLE)

    kinds = {folder / TABLE: OutputKind("sweep table", _is_table)}
    figures = [folder / SHEET, folder / SCORES]
    return kinds | dict.fromkeys(figures, OutputKind("figure of a sweep", is_released))


def _is_table(path: Path) -> bool:
    columns, _ = read_csv(path)
    known = {"scan", "status", "seconds", "message", *KEYS}
    known |= {*SCORE_COLUMNS, *VERDICT_COLUMNS, *IMAGE_COLUMNS}
    return {"scan", "status", "verdict", "message"} <= {*columns} <= known


def write_sweep(outputs: Outputs, folder: Path, sweep: Sweep, absolute: bool) -> None:
    outputs.write(folder / TABLE, for_excel(table(sweep)))
    outputs.write(folder / SHEET, render.to_bytes(sheet(sweep)))
    if sweep.subjects[0].truth:
        outputs.write(folder / SCORES, render.to_bytes(scores(sweep, "absolute_" * absolute)))


def table(sweep: Sweep) -> str:
    rows = []
    for point_index in np.ndindex(sweep.shape):
        varied = {
            key: "none" if values[at] is None else values[at]
            for (key, values), at in zip(sweep.values.items(), point_index[1:], strict=True)
        }
        rows.append(
            {"scan": sweep.subjects[point_index[0]].name} | varied | sweep.points[point_index].cells
        )
    scored = [name for name in SCORE_COLUMNS if any(name in row for row in rows)]
    return as_csv(
        [
            "scan",
            *sweep.values,
            "status",
            *scored,
            *VERDICT_COLUMNS,
            "seconds",
            *IMAGE_COLUMNS,
            "message",
        ],
        rows,
    )


def flat(volume: Array | None, grid: Grid | None) -> Array | None:
    """Project a volume (nx, ny, nz) to a plane with square pixels, for a contact sheet."""
    if volume is None or grid is None:
        return None
    axes = plane_axes(grid)
    spacing = grid.spacing[list(axes)]
    return ndimage.zoom(
        projection(volume, axes),
        spacing / spacing.min(),
        order=0,
        mode="nearest",
        grid_mode=True,
    )


def sheet(sweep: Sweep) -> Figure:
    """Draw a contact sheet, with the first parameter across and all other variations down."""
    (first, across), *others = sweep.values.items()
    tracers = max(max(len(point.volumes) for point in sweep.points.values()), 1)
    rows, columns = list(np.ndindex(sweep.shape[0], *sweep.shape[2:])), list(range(len(across)))
    thinned = len(rows) * tracers > MAX_ROWS or len(columns) > MAX_COLUMNS
    rows = rows[:: -(-len(rows) * tracers // MAX_ROWS)]
    columns = columns[:: -(-len(columns) // MAX_COLUMNS)]
    tiles, labels = [], []
    for row, tracer in itertools.product(rows, range(tracers)):
        points = [sweep.points[row[0], column, *row[1:]] for column in columns]
        lines = [render.literal(sweep.subjects[row[0]].name, 24)] + [
            f"{key.partition('.')[2]} = {value_label(values[at], unit_of(key))}"
            for (key, values), at in zip(others, row[1:], strict=True)
        ]
        names = {point.volumes[tracer][0] for point in points if tracer < len(point.volumes)}
        if tracers > 1:
            lines.append(
                render.literal(names.pop(), 24) if len(names) == 1 else f"tracer {tracer + 1}"
            )
        tiles.append([_tile(point, tracer) for point in points])
        labels.append("\n".join(lines))
    planes = {plane_axes(point.grid) for point in sweep.points.values() if point.grid}
    remarks = ["each image on its own colour scale"] + ["not every one is shown"] * thinned
    if len(planes) == 1:
        remarks.append("{} to the right, {} up".format(*(AXIS_NAMES[a] for a in planes.pop())))
    heads = [value_label(across[column], unit_of(first)) for column in columns]
    return sweep_figures.contact_sheet(tiles, labels, heads, f"{first}\n({'; '.join(remarks)})")


def _tile(point: Point, tracer: int) -> Tile | None:
    if point.grid is None:
        return None
    plane = flat(point.volumes[tracer][1], point.grid) if tracer < len(point.volumes) else None
    verdict = point.cells.get("verdict", "good")
    width = point.grid.fov[plane_axes(point.grid)[0]]
    return Tile(plane, width, "" if verdict == "good" else verdict)


def scores(sweep: Sweep, prefix: str = "") -> Figure:
    """Plot the scores over one parameter, or map them over two at the best of any others."""
    keys, values = list(sweep.values), list(sweep.values.values())
    units = [*map(unit_of, keys)]
    figure = render.new_figure(*((11, 4.2) if len(keys) == 1 else (11, 7)))
    panels = figure.subplots(*((1, 2) if len(keys) == 1 else (2, 1)))
    for panel, name, label in zip(panels, ("psnr", "ssim"), ("PSNR (dB)", "SSIM"), strict=True):
        table = sweep.scores(prefix + name)
        if len(keys) == 1:
            sweep_figures.score_curve(
                panel, values[0], table, [subject.name for subject in sweep.subjects], units[0]
            )
            panel.set(xlabel=keys[0], ylabel=label)
        else:
            best = np.fmax.reduce(table.mean(axis=0).reshape(*sweep.shape[1:3], -1), axis=2)
            sweep_figures.score_map(panel, values[0], values[1], best, f"mean {label}", units)
            panel.set(xlabel=keys[0], ylabel=keys[1])
    if len(keys) > 2:
        figure.suptitle(f"at the best {', '.join(keys[2:])}")
    return figure
