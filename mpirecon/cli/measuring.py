"""`measure`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from mpirecon.cli import options as o
from mpirecon.cli.console import reporting, say
from mpirecon.errors import InputError
from mpirecon.text import printable, with_deviation


def measure(
    image: o.Image,
    spheres: Annotated[
        list[str] | None,
        o.option(
            "--sphere",
            metavar="X,Y,Z,R",
            help="A region by its centre and radius, such as liver=5mm,0,0,3mm; repeatable.",
        ),
    ] = None,
    boxes: Annotated[
        list[str] | None,
        o.option("--box", metavar="X,Y,Z,X,Y,Z", help="A region by two corners; repeatable."),
    ] = None,
    labels: Annotated[
        Path | None, o.option("--labels", metavar="FILE.nii", help="A region for each label.")
    ] = None,
    tracer: o.OneTracer = None,
    frame: o.OneFrame = None,
    as_json: o.AsJson = False,
    as_csv: Annotated[bool, o.option("--csv", help="Print CSV, for spreadsheets.")] = False,
    output: Annotated[
        Path | None,
        o.option("-o", "--output", metavar="FILE", help="Also write the table as .csv or .json."),
    ] = None,
    curves: Annotated[
        Path | None,
        o.option("--curves", metavar="FILE.csv", help="Write each region's amount in each frame."),
    ] = None,
    plot: Annotated[
        Path | None,
        o.option("--plot", metavar="FILE.png", help="Draw the regions, and a series' curves."),
    ] = None,
) -> None:
    """Measure how much tracer is where, and when.

    Unless regions are given, they are found in the image. In a plane, Z may be left out.
    """
    from mpirecon.commands import measure as job
    from mpirecon.commands.selection import Selection

    if as_json and as_csv:
        raise InputError("--json and --csv both print the table; give one, and -o for the other")
    given = job.GivenRegions(spheres or (), boxes or (), labels)
    targets = job.MeasureTargets(output, curves, plot)
    with reporting(quiet=True) as context:
        result, grid = job.run_measure(image, given, targets, Selection(tracer, frame), context)
    if as_json or as_csv:
        lines = (job.table_json if as_json else job.table_csv)(result).splitlines()
    else:
        lines = [*_table(result, job.table_rows(result), grid.axes)]
        lines += [f"Wrote {path}" for path in (output, curves, plot) if path]
    for line in lines:
        say(line)


def _table(
    result: dict[str, Any], rows: list[dict[str, Any]], axes: tuple[int, ...]
) -> Iterator[str]:
    table = [_cells(row, axes, len(result["tracers"]) > 1) for row in rows]
    headings = [*max(table, key=len)]
    lines = [headings, *([printable(cells.get(key, "-")) for key in headings] for cells in table)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        yield "  ".join(map(str.ljust, line, widths)).rstrip()
    yield ""
    unit = "calibration samples" if "total_samples" in result else result["unit"]
    yield f"Unit of amounts: {unit}; of peaks: {result['peak_unit']}"
    if "times" in result:
        yield f"Amount, centre, FWHM and peak describe the mean of {len(result['times'])} frames."
    if not result["regions"]:
        yield "No region stands out. Give one with --sphere, --box or --labels."


def _cells(row: dict[str, Any], axes: tuple[int, ...], with_tracer: bool) -> dict[str, str]:
    """Format one row of the printed table, by column heading."""

    def millimetres(lengths: list[float] | None) -> str:
        return ", ".join(f"{lengths[axis] * 1e3:z.2f}" for axis in axes) if lengths else "-"

    names = ", ".join("xyz"[axis] for axis in axes)
    cells = {"tracer": row["tracer"]} if with_tracer else {}
    shown, curve = ("samples", "samples_curve") if "samples" in row else ("amount", "curve")
    cells |= {"region": row["name"], "amount": with_deviation(row[shown], row[f"{shown}_sd"])}
    if "iron_ug" in row:
        cells["iron (µg)"] = with_deviation(row["iron_ug"], row["iron_ug_sd"])
    cells[f"centre {names} (mm)"] = millimetres(row["center"])
    cells["FWHM (mm)"] = "-" if row["name"] == "total" else millimetres(row["fwhm"])
    cells["peak"] = f"{row['peak']:.4g}"
    if "curve" in row:
        cells["largest amount"] = f"{max(row[curve]):.4g}"
        cells["time to peak (s)"] = f"{row['time_to_peak']:.5g}"
    return cells
