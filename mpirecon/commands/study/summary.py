"""A batch's `summary.csv`, which has a row for each scan of every batch into that folder."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpirecon.commands.study.table import (
    IMAGE_COLUMNS,
    VERDICT_COLUMNS,
    as_csv,
    for_excel,
    read_csv,
)
from mpirecon.io.store.atomic import Overtaken, SharedOutput
from mpirecon.io.store.ownership import OutputKind
from mpirecon.text import file_name, printable

Row = dict[str, Any]
SUMMARY = "summary.csv"
COLUMNS = ["scan", "image", "status", *VERDICT_COLUMNS, "seconds", *IMAGE_COLUMNS, "message"]


def _is_summary(path: Path) -> bool:
    """Whether the file is a batch summary to which nobody has added a column."""
    columns, _ = read_csv(path)
    return columns[:3] == COLUMNS[:3] and columns[-1] == "message" and {*columns} <= {*COLUMNS}


SUMMARY_KIND = OutputKind("batch summary", _is_summary)


def read_summary(folder: Path) -> list[Row]:
    return read_csv(folder / SUMMARY)[1] if SUMMARY_KIND.matches(folder / SUMMARY) else []


def update_summary(folder: Path, change: Callable[[list[Row]], list[Row]]) -> None:
    """Replace the rows by `change` of them. It is called again if another batch writes first."""
    path = folder / SUMMARY
    while True:
        with contextlib.suppress(Overtaken):
            with SharedOutput(path, SUMMARY_KIND) as output:
                output.write(path, for_excel(as_csv(COLUMNS, change(read_summary(folder)))))
            return


def merged(
    folder: Path, earlier: list[Row], rows: Sequence[Row], images: Sequence[str]
) -> list[Row]:
    """Add `rows`, whose images have the names `images`, to the `earlier` ones.

    Rows of other scans stay as long as their image exists or, if they have none, their scan.
    """
    names, scans = {*map(printable, images)}, {printable(row["scan"]) for row in rows}

    def stays(row: Row) -> bool:
        if row["image"] in names or (row["scan"] in scans and row["status"] == "failed"):
            return False
        is_made = row["status"] in ("done", "skipped")
        return os.path.exists(folder / file_name(str(row["image" if is_made else "scan"])))

    return [*filter(stays, earlier), *rows]
