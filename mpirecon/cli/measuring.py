"""`measure`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from mpirecon.cli import options as o
from mpirecon.cli.console import print_problem, reporting, say
from mpirecon.errors import InputError
from mpirecon.text import printable, with_deviation

Spheres = Annotated[
    list[str] | None,
    o.option(
        "--sphere",
        metavar="X,Y,Z,R",
        help="A region by its centre and radius, such as liver=5mm,0,0,3mm; repeatable.",
    ),
]
Boxes = Annotated[
    list[str] | None,
    o.option("--box", metavar="X,Y,Z,X,Y,Z", help="A region by two corners; repeatable."),
]
Labels = Annotated[
    Path | None, o.option("--labels", metavar="FILE.nii", help="A region for each label.")
]
Regions = Annotated[
    Path | None,
    o.option("--regions", metavar="FILE.csv", help="A table of regions, for all images or each."),
]
Standards = Annotated[
    list[str] | None,
    o.option(
        "--standard",
        metavar="REGION=IRON",
        help="A region of known iron, such as tube=50ug, which scales the image; repeatable.",
    ),
]
CellIron = Annotated[
    str | None,
    o.option("--cell-iron", metavar="IRON", help="Count cells with this much iron, as 10pg."),
]
_HEADINGS = {"iron_ug": "iron (µg)", "cells": "cells", "samples": "calibration samples"}
_SYMBOLS = {"iron_ug": " µg"}


def measure(
    images: Annotated[
        list[Path], o.argument("IMAGE...", "Images: MDF, NIfTI, TIFF, or DICOM files or folders.")
    ],
    spheres: Spheres = None,
    boxes: Boxes = None,
    labels: Labels = None,
    regions: Regions = None,
    standards: Standards = None,
    cell_iron: CellIron = None,
    tracer: o.OneTracer = None,
    frame: o.OneFrame = None,
    voxel_size: o.VoxelSize = None,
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
    """Measure how much tracer is where, and when, in one image or a whole study.

    Unless regions are given, they are found in each image. In a plane, Z may be left out.
    """
    from mpirecon.commands import measure as job
    from mpirecon.commands.given_regions import GivenRegions
    from mpirecon.commands.selection import Selection

    if as_json and as_csv:
        raise InputError("--json and --csv both print the table; give one, and -o for the other")
    with reporting(quiet=True) as context:
        given = GivenRegions(spheres, boxes, labels, regions)
        request = job.Request(given, standards, cell_iron, Selection(tracer, frame), voxel_size)
        results = job.run_measure(images, request, output, curves, plot, context)
    if as_json or as_csv:
        lines = (job.table_json if as_json else job.table_csv)(results).splitlines()
    else:
        lines = [*_table([(result, job.table_rows(result)) for result in results])]
        lines += [f"Wrote {path}" for path in (output, curves, plot) if path]
    for line in lines:
        say(line)
    for error in (errors := [result["error"] for result in results if "error" in result]):
        print_problem("error", error)
    if errors:
        raise typer.Exit(2)


def _table(images: list[tuple[dict[str, Any], list[dict[str, Any]]]]) -> Iterator[str]:
    table = [
        ({"image": result["image"]} if len(images) > 1 else {}) | _cells(result, row)
        for result, rows in images
        for row in rows
    ]
    headings = [*dict.fromkeys(key for cells in sorted(table, key=len)[::-1] for key in cells)]
    lines = [headings, *([printable(cells.get(key, "-")) for key in headings] for cells in table)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        yield "  ".join(map(str.ljust, line, widths)).rstrip()
    yield ""
    notes = (note for result, rows in images if rows for note in _notes(result, len(images) > 1))
    yield from dict.fromkeys(notes)


def _notes(result: dict[str, Any], is_named: bool) -> Iterator[str]:
    name = f"{result['image']}: " * is_named
    if fit := result.get("standards"):
        errors = ", ".join(f"{key} {error:+z.1%}" for key, error in fit["errors"].items())
        scale = f"{name}The standards set the scale to ± {fit['deviation']:.1%}"
        yield (
            scale
            + f"; they deviate from the fitted line by {errors}" * (len(fit["errors"]) > 1)
            + "."
        )
    if result["method"] == "voxels":
        yield f"{name}The amounts are sums of voxels."
    if "times" in result:
        yield "Amount, centre, FWHM and peak describe the mean of all frames."
    if not result["regions"]:
        yield f"{name}No source was detected. Give a region with --sphere, --box or --labels."


def _cells(result: dict[str, Any], row: dict[str, Any]) -> dict[str, str]:
    """Format one row of the printed table, by column heading."""

    def millimetres(lengths: list[float] | None) -> str:
        is_known = lengths and row["is_detected"] is not False
        return (
            ", ".join(f"{(lengths or ())[a] * 1e3:z.1f}" for a in result["axes"])
            if is_known
            else "-"
        )

    cells = {"tracer": row["tracer"]} if len(result["tracers"]) > 1 else {}
    cells["region"] = row["name"]
    units = {key: heading for key, heading in _HEADINGS.items() if key in row}
    for key, heading in (units or {"amount": "amount (arbitrary units)"}).items():
        cells[heading] = with_deviation(row[key], row[f"{key}_sd"])
        if row["is_detected"] is False:
            limit = float(f"{row[f'{key}_detection_limit'.removeprefix('amount_')]:.2g}")
            cells[heading] = f"not detected, under {limit:g}{_SYMBOLS.get(key, '')}"
    cells[f"centre {', '.join('xyz'[a] for a in result['axes'])} (mm)"] = millimetres(row["center"])
    cells["FWHM (mm)"] = "-" if row["name"] == "total" else millimetres(row["fwhm"])
    is_iron = result["peak_unit"] == "mol(Fe)/L"
    cells["peak" + " (mol/L)" * is_iron] = (
        "-" if row["is_detected"] is False else f"{row['peak']:.3g}"
    )
    if "curve" in row:
        cells["largest amount"] = (
            f"{max(row[f'{next(iter(units))}_curve' if units else 'curve']):.3g}"
        )
        cells["time to peak (s)"] = (
            "-" if row["time_to_peak"] is None else f"{row['time_to_peak']:.5g}"
        )
    return cells
