"""`measure`: the amount of tracer in images and in their regions."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from mpirecon.commands.given_regions import GivenRegions
from mpirecon.commands.selection import Selection, describe_extent
from mpirecon.commands.study.table import as_csv, for_excel
from mpirecon.config.values import Number, refusing
from mpirecon.context import Context, log
from mpirecon.data.image import Image
from mpirecon.errors import InputError
from mpirecon.figures import drawing
from mpirecon.figures.region_picture import region_picture
from mpirecon.io.images import image_files, is_foreign_image, open_image
from mpirecon.io.store.atomic import Outputs
from mpirecon.measuring.amounts import MICROGRAMS_PER_MOL
from mpirecon.measuring.image_noise import noise_draws
from mpirecon.measuring.regions import Region
from mpirecon.measuring.standards import Scale, scale_of
from mpirecon.measuring.statistics import TracerMeasured, measure
from mpirecon.measuring.summary import Summary, summary
from mpirecon.physics.sequence import AXIS_NAMES

_IRON = Number(1e-20, 0.1, "mol")
DISAGREEMENT = 0.2  # the share by which a standard may lie off the line without a warning
SUMMED = (
    "The amounts are sums of voxels, since the image holds no data of its scan. They can be far "
    "too low for faint tracer. For amounts from the data, with detection limits, reconstruct the "
    "scan again with the default method."
)


@dataclass(frozen=True)
class Request:
    """What to measure in each image. standards: such as "a=50ug". cell_iron: such as "10pg"."""

    given: GivenRegions = field(default_factory=GivenRegions)
    standards: Sequence[str] | None = None
    cell_iron: str | None = None
    selection: Selection = field(default_factory=Selection)
    voxel_size: str | None = None

    def __post_init__(self) -> None:
        _ = self.known_iron, self.cell_micrograms, self.given.files  # refuse them before any work

    @property
    def known_iron(self) -> dict[str, float]:
        """The µg in each standard."""
        pairs = [text.rpartition("=") for text in self.standards or ()]
        if len({name.strip() for name, _, _ in pairs} - {""}) < len(pairs):
            raise InputError("--standard: give each region once, as in --standard tube=50ug")
        return {name.strip(): _micrograms("--standard", iron) for name, _, iron in pairs}

    @property
    def cell_micrograms(self) -> float | None:
        return _micrograms("--cell-iron", self.cell_iron) if self.cell_iron else None


def run_measure(
    paths: Sequence[Path],
    request: Request,
    table: Path | None,
    curves: Path | None,
    plot: Path | None,
    context: Context,
) -> list[Summary]:
    """A result for each image. Of several, one that fails has only `image` and `error`."""
    for target, endings in ((table, (".csv", ".json")), (curves, (".csv",)), (plot, (".png",))):
        if target and target.suffix.lower() not in endings:
            raise InputError(f"{target}: name this file {' or '.join(endings)}")
    if plot and len(paths) > 1:
        raise InputError("--plot draws one image; use 'export' for panels of several")
    inputs, results = [file for path in paths for file in image_files(path)], []
    with Outputs([table, curves, plot], [*inputs, *request.given.files]) as outputs:
        for path in context.track("Measuring", paths, len(paths)):
            try:
                own = _Naming(path) if len(paths) > 1 else context
                with measuring(path, request, own) as (image, tracers, result):
                    if curves and image.frames.count == 1:
                        raise InputError(
                            f"{path}: one frame has no curves; give --curves for a whole series"
                        )
                    if plot:
                        picture = region_picture(image, tracers, path.name)
                        outputs.write(plot, drawing.png(picture))
            except InputError as error:
                if len(paths) == 1:
                    raise
                named = str(error) if str(error).startswith(str(path)) else f"{path}: {error}"
                result = {"image": str(path), "error": named}
            results.append(result)
        if table:
            is_json = table.suffix.lower() == ".json"
            outputs.write(table, table_json(results) if is_json else for_excel(table_csv(results)))
        if curves:
            outputs.write(curves, for_excel(_curves_csv(results)))
    return results


@contextmanager
def measuring(
    path: Path, request: Request, context: Context, scan: Path | None = None
) -> Iterator[tuple[Image, list[TracerMeasured], Summary]]:
    """Measure the image in a file, which stays open inside the block. It is made from `scan`."""
    with open_image(path, request.voxel_size) as whole:
        image, _ = request.selection.of(whole, path)
        if image.noise_samples is None and (request.standards or is_foreign_image(path)):
            image = replace(image, noise_samples=noise_draws(image.frames.read(0, 1)[0]))
        regions = request.given.on(image.grid, context, path, scan)
        tracers, result = _measured(image, regions, request, context)
        if image.verdict and image.verdict.level != "good":
            context.warn(f"The verdict on this image is {image.verdict}")
        if image.verdict and image.condensed is None:
            context.warn(SUMMED)
        yield image, tracers, result | {"image": str(path), "axes": list(image.grid.axes)}


def measure_image(
    image: Image, given: GivenRegions, standards: Sequence[str] = (), cell_iron: str | None = None
) -> Summary:
    request, context = Request(given, standards, cell_iron), Context()
    return _measured(image, given.on(image.grid, context), request, context)[1]


def _measured(
    image: Image, regions: list[Region], request: Request, context: Context
) -> tuple[list[TracerMeasured], Summary]:
    """Measure the regions, or those that are found, and warn of each that the border cuts."""
    tracers = measure(image, regions or None)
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
    scale = _scale(tracers, request.known_iron, context) if request.standards else None
    result = summary(image, tracers, scale, request.cell_micrograms)
    if request.cell_iron and not any("cells" in row for row in result["tracers"]):
        raise InputError(
            "--cell-iron: the image's iron is not known; give --standard, or calibrate with --iron"
        )
    return tracers, result


def _scale(tracers: list[TracerMeasured], iron: dict[str, float], context: Context) -> Scale:
    if len(tracers) > 1:
        raise InputError("--standard scales one tracer; choose it with --tracer")
    amounts = {part.region.name: part.amount for part in tracers[0].regions}
    for name in iron:
        if name not in amounts:
            known = ", ".join(amounts) or "none"
            raise InputError(f"--standard {name}: there is no such region; the regions are {known}")
    if not any(amounts[name].value > 0 and amounts[name].exceeds() is not False for name in iron):
        raise InputError("--standard: no tracer is detected in any standard; check their places")
    scale = scale_of(amounts, iron)
    if abs(scale.errors[worst := max(iron, key=lambda n: abs(scale.errors[n]))]) > DISAGREEMENT:
        context.warn(
            f"The standard {worst} reads {scale.errors[worst]:+.0%} against the line through all "
            "standards. Check its iron, and that its region holds all of it."
        )
    return scale


def _micrograms(option: str, text: str) -> float:
    with refusing(f"{option} {text}"):
        return _IRON(text) * MICROGRAMS_PER_MOL


class _Naming(Context):
    """A context whose warnings name the image that they are about."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path

    def warn(self, message: str) -> None:
        log.warning("%s: %s", self.path, message)


def table_rows(result: Summary) -> list[Summary]:
    """List each tracer's total, followed by its regions."""
    totals = [row | {"name": "total", "tracer": row["name"]} for row in result.get("tracers", ())]
    order = [row["tracer"] for row in totals]
    return sorted([*totals, *result.get("regions", ())], key=lambda row: order.index(row["tracer"]))


def table_json(results: list[Summary]) -> str:
    return json.dumps(results[0] if len(results) == 1 else {"images": results}, indent=2) + "\n"


def table_cells(result: Summary) -> list[Summary]:
    """The rows of one image in the CSV table."""
    rows = [result] if "error" in result else []
    for row in table_rows(result):
        cells = {"tracer": row["tracer"], "region": row["name"], "unit": result["unit"]}
        for key, value in row.items():
            if key in ("center", "fwhm"):
                along = zip(AXIS_NAMES, value or [None] * 3, strict=True)
                cells |= {f"{key}_{axis}": length for axis, length in along}
            elif key != "name" and "curve" not in key:
                cells[key] = value
        rows.append(cells | {key: result[key] for key in ("verdict", "method", "image")})
    return rows


def table_csv(results: list[Summary]) -> str:
    return _csv([row for result in results for row in table_cells(result)], len(results))


def _curves_csv(results: list[Summary]) -> str:
    """Format the time curves as CSV, with a row for each frame of each region."""
    rows = []
    for result, row in [(one, row) for one in results for row in table_rows(one)]:
        units = [key.removesuffix("_curve") for key in row if key.endswith("_curve")]
        columns = {"time": result["times"], "amount": row["curve"], "amount_sd": row["curve_sd"]}
        columns["unit"] = [result["unit"]] * len(row["curve"])
        for key in units:
            columns |= {key: row[f"{key}_curve"], f"{key}_sd": row[f"{key}_curve_sd"]}
        rows += [
            {"tracer": row["tracer"], "region": row["name"], "frame": index + 1}
            | {key: values and values[index] for key, values in columns.items()}
            | {"image": result["image"]}
            for index in range(len(row["curve"]))
        ]
    return _csv(rows, len(results))


def _csv(rows: list[Summary], images: int) -> str:
    """With the keys of all rows, since the iron may be known for some only."""
    keys = ["image"] * (images > 1) + [key for row in rows for key in row if key != "error"]
    return as_csv([*dict.fromkeys(keys), *["error"] * any("error" in row for row in rows)], rows)
