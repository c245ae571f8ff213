"""Measuring the regions of a batch's image."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mpirecon.commands.given_regions import GivenRegions, RegionTable
from mpirecon.commands.measure import Request, measuring, table_cells
from mpirecon.commands.study.summary import Row
from mpirecon.commands.study.workers import Failure
from mpirecon.context import Context
from mpirecon.errors import InputError


def region_rows(request: Request, scan: Path, image: Path, context: Context) -> list[Row]:
    """Return the rows of `measure --csv`, or one with an `error`, since the image stays good."""
    own = replace(context, warnings=[])
    try:
        if request.table:
            given = _given(request.table, request.given, scan, image)
            request = replace(request, given=given, table=None)
        with measuring(image, request, own) as (_, _, result):
            rows = table_cells(result)
    except Exception as error:
        rows = [{"error": Failure.of(error).message}]
    warnings = (text for text in own.warnings if not text.startswith("The verdict"))  # a column
    shared = {"scan": str(scan), "image": image.name, "message": " ".join(warnings)}
    return [row | shared for row in rows]


def _given(table: RegionTable, given: GivenRegions, scan: Path, image: Path) -> GivenRegions:
    """Add the table's rows for the image or, if none names just the image, those for its scan."""

    def parts(regions: GivenRegions) -> set[object]:
        return {*regions.spheres, *regions.boxes, *regions.label_files}

    with suppress(InputError):
        by_scan = table.added_to(given, scan)
        with suppress(InputError):
            if parts(by_image := table.added_to(given, image)) - parts(by_scan):
                return by_image
        return by_scan
    return table.added_to(given, image)
