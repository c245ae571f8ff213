"""What `sweep` writes: a table, a contact sheet and, with truths, the scores."""

import itertools
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from mpirecon.commands.study.sweep import Point, Sweep
from mpirecon.commands.study.sweep_axes import TAU_KEYS, unit_of
from mpirecon.commands.study.table import (
    IMAGE_COLUMNS,
    VERDICT_COLUMNS,
    as_csv,
    for_excel,
    read_csv,
)
from mpirecon.config.model import KEYS
from mpirecon.figures import colours
from mpirecon.figures.drawing import INK, Picture, below, beside, legend, png, text
from mpirecon.figures.panels import contact_sheet, tile
from mpirecon.figures.planes import View
from mpirecon.figures.plots import Axis, Plot, colour_bar
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import OutputKind
from mpirecon.physics.sequence import AXIS_NAMES
from mpirecon.text import brief

TABLE, SHEET, SCORES, TRACES = "sweep.csv", "sheet.png", "scores.png", "traces.png"
PREFIXED = ("m", "s", "T", "Hz", "A/m")
SCORE_COLUMNS = [
    prefix + name for prefix in ("", "absolute_", "trace_") for name in ("psnr", "ssim")
]
MAX_ROWS = 40  # of a contact sheet; a larger sweep is thinned, to keep the picture usable
MAX_COLUMNS = 30  # likewise


def sweep_paths(folder: Path, scored: bool, with_traces: bool = False) -> list[Path]:
    return [folder / name for name in (TABLE, SHEET, *[SCORES] * scored, *[TRACES] * with_traces)]


def sweep_kinds(folder: Path) -> dict[Path, OutputKind]:
    """Map the sweep's files to their kinds, for the argument `unnamed` of `Outputs`."""
    figures = dict.fromkeys((SHEET, SCORES, TRACES), OutputKind("figure of a sweep"))
    kinds = {TABLE: OutputKind("sweep table", _is_table)} | figures
    return {folder / name: kind for name, kind in kinds.items()}


def _is_table(path: Path) -> bool:
    columns, _ = read_csv(path)
    known = {"scan", "status", "seconds", "message", *KEYS, *TAU_KEYS}
    known |= {*SCORE_COLUMNS, *VERDICT_COLUMNS, *IMAGE_COLUMNS}
    return {"scan", "status", "verdict", "message"} <= {*columns} <= known


def write_sweep(outputs: Outputs, paths: list[Path], sweep: Sweep, absolute: bool) -> None:
    """Write the `sweep_paths`."""
    outputs.write(paths[0], for_excel(table(sweep)))
    for path in paths[1:]:
        is_scores, of_traces = path.name == SCORES, path.name == TRACES
        drawn = scores(sweep, "absolute_" * absolute) if is_scores else sheet(sweep, of_traces)
        outputs.write(path, png(drawn))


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


def label(key: str, value: Any) -> str:
    """Format a parameter's value with its unit, such as "17 nm", or a file by its name."""
    if isinstance(value, tuple | list):
        items = ", ".join(label(key, item) for item in value)
        return items if len(value) == 1 else f"[{items}]"
    if not isinstance(value, float) or not (unit := unit_of(key)):
        return PurePath(value).name if isinstance(value, str) else brief(value, 4)
    if unit == "rad":
        return f"{np.degrees(value):.4g}°"
    power = int(np.clip(np.log10(abs(value) or 1) // 3, -3, 2)) if unit in PREFIXED else 0
    return f"{value / 1e3**power:.4g} {'nµm kM'[power + 3].strip()}{unit}"


def sheet(sweep: Sweep, of_traces: bool = False) -> Picture:
    """Draw a contact sheet, with the first parameter across and all other variations down."""
    (first, across), *others = sweep.values.items()
    tracers = 1 if of_traces else max(len(point.volumes) or 1 for point in sweep.points.values())
    rows, columns = list(np.ndindex(sweep.shape[0], *sweep.shape[2:])), list(range(len(across)))
    thinned = len(rows) * tracers > MAX_ROWS or len(columns) > MAX_COLUMNS
    rows = rows[:: -(-len(rows) * tracers // MAX_ROWS)]
    columns = columns[:: -(-len(columns) // MAX_COLUMNS)]
    tiles, labels = [], []
    for row, tracer in itertools.product(rows, range(tracers)):
        points = [sweep.points[row[0], column, *row[1:]] for column in columns]
        lines = [sweep.subjects[row[0]].name] + [
            f"{key.partition('.')[2]} = {label(key, values[at])}"
            for (key, values), at in zip(others, row[1:], strict=True)
        ]
        names = {point.volumes[tracer][0] for point in points if tracer < len(point.volumes)}
        lines += [names.pop() if len(names) == 1 else f"tracer {tracer + 1}"] * (tracers > 1)
        tiles.append([_tile(point, tracer, of_traces) for point in points])
        labels.append("\n".join(lines))
    planes = {View.usual(point.grid).axes for point in sweep.points.values() if point.grid}
    remarks = [f"each {'trace' if of_traces else 'image'} on its own colour scale"]
    remarks += ["only some are shown"] * thinned
    if len(planes) == 1:
        remarks.append("{} to the right, {} up".format(*(AXIS_NAMES[a] for a in planes.pop())))
    heads = [label(first, across[column]) for column in columns]
    return contact_sheet(tiles, labels, heads, f"{first}\n({'; '.join(remarks)})")


def _tile(point: Point, tracer: int, of_trace: bool) -> Picture:
    if of_trace and point.trace is not None and point.core_grid:
        return tile(point.trace, point.core_grid)
    if of_trace or point.grid is None or tracer >= len(point.volumes):
        return text("none" if point.grid else "failed")
    verdict = point.cells.get("verdict", "good")
    return tile(point.volumes[tracer][1], point.grid, "" if verdict == "good" else verdict)


def scores(sweep: Sweep, prefix: str = "") -> Picture:
    """Plot the scores over one parameter, or map their mean over two at the best of any others."""
    parts = []
    axes = [
        Axis(-0.5, len(values) - 0.5, key, names=[label(key, value) for value in values])
        for key, values in sweep.values.items()
    ]
    for name, unit in (("psnr", "PSNR (dB)"), ("ssim", "SSIM")):
        each = sweep.scores(prefix + name)
        mean = np.fmax.reduce(each.mean(axis=0).reshape(*sweep.shape[1:3], -1), axis=-1)
        best = np.unravel_index(np.nan_to_num(mean, nan=-np.inf).argmax(), mean.shape)
        plot = Plot((760, 260), axes[0], axes[1] if len(axes) > 1 else Axis.around(each, unit))
        if len(axes) == 1:
            keys = [
                (x.name, c)
                for x, c in zip(sweep.subjects, colours.curve_colours(each), strict=True)
            ]
            for curve, (_, colour) in zip([*each, mean], [*keys, ("", INK)], strict=True):
                plot.draw("line", range(len(curve)), curve, colour).draw(
                    "dots", range(len(curve)), curve, colour, 5
                )
            side = below(
                [*(legend([entry]) for entry in [*keys[:12], ("mean", INK)] * (len(keys) > 1))]
            )
        else:
            scale = colours.Scale(0, Axis.around(mean, unit)[:2], colours.table(0, 1))
            plot.fill(colours.coloured(mean[..., None], [scale])).draw(
                "dots", [best[0]], best[1], colours.CURVES[1], 9
            )
            side = colour_bar(scale, 260, f"mean {unit}")
        where = ", ".join(axis.names[at] for axis, at in zip(axes, best, strict=False))
        parts.append(beside([plot.framed(f"best: {mean[best]:.3g} at {where}"), side]))
    notes = [text(f"at the best {', '.join([*sweep.values][2:])}")] * (len(axes) > 2)
    return below([*notes, *parts])
