"""Measuring the regions of a batch's image."""

from dataclasses import replace
from pathlib import Path

from mpirecon.commands.measure import Request, measuring, table_cells
from mpirecon.commands.study.summary import Row
from mpirecon.commands.study.workers import Failure
from mpirecon.context import Context


def region_rows(request: Request, scan: Path, image: Path, context: Context) -> list[Row]:
    """Return the rows of `measure --csv`, or one with an `error`, since the image stays good."""
    own = replace(context, warnings=[])
    try:
        with measuring(image, request, own, scan) as (_, _, result):
            rows = table_cells(result)
    except Exception as error:
        rows = [{"error": Failure.of(error).message}]
    warnings = (text for text in own.warnings if not text.startswith("The verdict"))  # a column
    shared = {"scan": str(scan), "image": image.name, "message": " ".join(warnings)}
    return [row | shared for row in rows]
