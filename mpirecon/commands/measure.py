"""`measure`: the amount of tracer in an image and in its regions."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpirecon.commands.selection import Selection, describe_extent
from mpirecon.commands.study.table import as_csv, for_excel
from mpirecon.config.commas import naming_commas
from mpirecon.config.shapes import Shape, parse_box, parse_sphere
from mpirecon.context import Context
from mpirecon.data.image import Image
from mpirecon.errors import InputError
from mpirecon.figures import drawing
from mpirecon.figures.region_picture import region_picture
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image
from mpirecon.io.formats.nifti import read_labels
from mpirecon.io.store.atomic import Outputs
from mpirecon.measuring import regions
from mpirecon.measuring.statistics import TracerMeasured, measure
from mpirecon.measuring.summary import Summary, summary
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES


@dataclass(frozen=True)
class GivenRegions:
    spheres: Sequence[Shape] = ()
    boxes: Sequence[Shape] = ()
    labels: Path | None = None

    def on(self, grid: Grid, context: Context) -> list[regions.Region] | None:
        """Build the regions on `grid`.

        Returns None if none are given, so that they are to be found.
        """
        given = [
            _shape(kind, number, shape, grid, context)
            for kind, shapes in (("sphere", self.spheres), ("box", self.boxes))
            for number, shape in enumerate(shapes, 1)
        ]
        if self.labels:
            given += _labelled(self.labels, grid, context)
        return given or None


@dataclass(frozen=True)
class MeasureTargets:
    table: Path | None = None
    curves: Path | None = None
    plot: Path | None = None

    def __post_init__(self) -> None:
        endings = (self.table, (".csv", ".json")), (self.curves, (".csv",)), (self.plot, (".png",))
        for path, allowed in endings:
            if path and path.suffix.lower() not in allowed:
                raise InputError(f"{path}: name this file {' or '.join(allowed)}")


def run_measure(
    path: Path,
    given: GivenRegions,
    targets: MeasureTargets,
    selection: Selection,
    context: Context,
) -> tuple[Summary, Grid]:
    inputs = [path, *filter(None, [given.labels])]
    with Outputs(vars(targets).values(), inputs) as outputs, open_file(path) as file:
        image, _ = selection.of(read_image(file), path)
        if targets.curves and image.frames.count == 1:
            raise InputError(f"{path}: one frame has no curves; give --curves for a whole series")
        tracers = _measured(image, given, context)
        result = summary(image, tracers)
        if image.verdict and image.verdict.level != "good":
            context.warn(f"The verdict on this image is {image.verdict}")
        if table := targets.table:
            is_json = table.suffix.lower() == ".json"
            outputs.write(table, table_json(result) if is_json else for_excel(table_csv(result)))
        if targets.curves:
            outputs.write(targets.curves, for_excel(_curves_csv(result)))
        if targets.plot:
            outputs.write(targets.plot, drawing.png(region_picture(image, tracers, path.name)))
    return result, image.grid


def measure_image(image: Image, given: GivenRegions) -> Summary:
    return summary(image, _measured(image, given, Context()))


def _measured(image: Image, given: GivenRegions, context: Context) -> list[TracerMeasured]:
    """Measure the regions, and warn of each that the image's border cuts."""
    tracers = measure(image, given.on(image.grid, context))
    remedy = "A larger grid.fov may show the rest."
    for tracer in tracers:
        cut = [part.region for part in tracer.regions if part.region.is_cut]
        for region in (region for region in cut if region.outside):
            context.warn(
                f"{region.outside:.0%} of {region.name} lies outside the image, which spans "
                f"{describe_extent(image.grid)}, and is not counted. {remedy}"
            )
        if names := ", ".join(region.name for region in cut if region.outside is None):
            owner = f" of {tracer.name}" if len(tracers) > 1 else ""
            context.warn(
                f"The edge of the image cuts {names}{owner}, so amount, centre and width "
                f"describe only the part inside. {remedy}"
            )
    return tracers


def table_rows(result: Summary) -> list[Summary]:
    """List each tracer's total, followed by its regions."""
    totals = [row | {"name": "total", "tracer": row["name"]} for row in result["tracers"]]
    order = [row["tracer"] for row in totals]
    return sorted([*totals, *result["regions"]], key=lambda row: order.index(row["tracer"]))


def table_json(result: Summary) -> str:
    return json.dumps(result, indent=2) + "\n"


def table_csv(result: Summary) -> str:
    rows = []
    for row in table_rows(result):
        cells = {"tracer": row["tracer"], "region": row["name"], "unit": result["unit"]}
        for key, value in row.items():
            if key in ("center", "fwhm"):
                along = zip(AXIS_NAMES, value or [None] * 3, strict=True)
                cells |= {f"{key}_{axis}": length for axis, length in along}
            elif key != "name" and not key.endswith("curve"):
                cells[key] = value
        rows.append(cells)
    return as_csv(_columns(rows), rows)


def _curves_csv(result: Summary) -> str:
    """Format the time curves as CSV, with a row for each frame of each region."""
    rows = []
    for row in table_rows(result):
        converted = [key.removesuffix("_curve") for key in row if key.endswith("_curve")]
        for index, (time, amount) in enumerate(zip(result["times"], row["curve"], strict=True)):
            cells = {"tracer": row["tracer"], "region": row["name"], "frame": index + 1}
            cells |= {"time": time, "amount": amount, "amount_sd": row["amount_sd"]}
            cells["unit"] = result["unit"]
            for key in converted:
                cells |= {key: row[f"{key}_curve"][index], f"{key}_sd": row[f"{key}_sd"]}
            rows.append(cells)
    return as_csv(_columns(rows), rows)


def _columns(rows: list[Summary]) -> list[str]:
    """Collect the keys of all rows, since the iron may be known for some tracers only."""
    return list(dict.fromkeys(key for row in rows for key in row))


def _shape(kind: str, number: int, shape: Shape, grid: Grid, context: Context) -> regions.Region:
    try:
        if kind == "sphere":
            with naming_commas(shape):
                name, centre, radius = parse_sphere(shape, grid)
            region = regions.sphere(name or f"sphere {number}", grid, centre, radius)
            if len(region.voxels) and regions.distance_from_plane(grid, centre, centre):
                context.warn(
                    f"The centre of {region.name} lies off the image, which spans "
                    f"{describe_extent(grid)}, so only its smaller section there counts."
                )
        else:
            with naming_commas(shape):
                name, corners = parse_box(shape, grid)
            region = regions.box(name or f"box {number}", grid, corners)
    except (ValueError, TypeError) as error:
        raise InputError(f"{kind} {shape}: {error}") from None
    if not len(region.voxels):
        raise InputError(
            f"{kind} {shape}: holds no part of the image, which spans {describe_extent(grid)}; "
            "move or enlarge it"
        )
    return region


def _labelled(path: Path, grid: Grid, context: Context) -> list[regions.Region]:
    labels = read_labels(path)
    found = regions.labelled(grid, labels)
    if not found:
        raise InputError(
            f"{path}: no label lies in the image, which spans {describe_extent(grid)}; "
            "draw the labels on an exported image, or register them to one"
        )
    if missing := np.count_nonzero(np.unique(labels.values)) - len(found):
        context.warn(f"{missing} label(s) of {path} hold no part of the image and are left out.")
    return found
