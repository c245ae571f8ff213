"""A batch's `summary.csv`, which has a row for each scan of every batch into that folder."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpirecon.commands.study.table import (
    IMAGE_COLUMNS,
    VERDICT_COLUMNS,
    as_csv,
    for_excel,
    read_csv,
)
from mpirecon.io.store.atomic import Outputs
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


def write_summary(folder: Path, rows: Sequence[Row], images: Sequence[str]) -> None:
    """Update the summary with `rows`, whose images have the names `images`.

    Rows of other scans stay as long as their image exists or, if they have none, their scan.
    """
    path = folder / SUMMARY
    with Outputs([path], unnamed={path: SUMMARY_KIND}) as outputs:
        earlier = read_csv(path)[1] if os.path.isfile(path) else []
        names, scans = {*map(printable, images)}, {printable(row["scan"]) for row in rows}

        def stays(row: Row) -> bool:
            if row.get("status") in ("done", "skipped"):
                name = str(row.get("image"))
                return name not in names and os.path.isfile(folder / file_name(name))
            scan = str(row.get("scan"))
            is_other = scan not in scans and row.get("image") not in names
            return is_other and os.path.exists(file_name(scan))

        outputs.write(path, for_excel(as_csv(COLUMNS, [*filter(stays, earlier), *rows])))
