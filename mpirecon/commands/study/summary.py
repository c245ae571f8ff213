"""The tables in a batch's folder, which hold the rows of every batch into it.

After the column `message` come the user's own columns, from a list of scans or added by hand.
"""

import contextlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
"""Cells by column. The user's own are together under NOTES."""
NOTES = "notes"


@dataclass(frozen=True)
class SharedTable:
    """`columns` come first, and are all there are before `message` if it `is_closed`.

    key: the columns by which a row is known again. Its `image` may stand in for the first.
    """

    name: str
    columns: Sequence[str]
    key: Sequence[str]
    is_closed: bool

    @property
    def kind(self) -> OutputKind:
        return OutputKind("batch table", self._is_ours)

    def read(self, folder: Path) -> list[Row]:
        if not self.kind.matches(folder / self.name):
            return []
        columns, rows = read_csv(folder / self.name)
        own, notes = columns[: (end := columns.index("message") + 1)], columns[end:]
        return [{c: row[c] for c in own} | {NOTES: {c: row[c] for c in notes}} for row in rows]

    def update(self, folder: Path, change: Callable[[list[Row]], list[Row]]) -> None:
        """Replace the rows by `change` of them, which is called again if another batch is first."""
        path = folder / self.name
        while True:
            with contextlib.suppress(Overtaken):
                with SharedOutput(path, self.kind) as output:
                    earlier = self.read(folder)
                    output.write(path, for_excel(self._text(change(earlier), earlier)))
                return

    def _text(self, rows: list[Row], earlier: list[Row]) -> str:
        """Format the rows. Each keeps the notes of the earlier row that it replaces."""

        def key(row: Row) -> tuple[str, ...]:
            return tuple(printable(row.get(column) or "") for column in self.key)

        found = (column for row in rows for column in row if column not in (NOTES, "message"))
        own = [*dict.fromkeys([*self.columns, *(() if self.is_closed else found)]), "message"]
        kept = {key(row): row[NOTES] for row in earlier}
        kept |= {(row["image"], *key(row)[1:]): row[NOTES] for row in earlier if row["image"]}
        notes = [
            kept.get((printable(row["image"]), *key(row)[1:]), kept.get(key(row), {}))
            | {"note_" * (name in own) + name: text for name, text in row.get(NOTES, {}).items()}
            for row in rows
        ]
        columns = dict.fromkeys([*own, *(name for each in notes for name in each)])
        own_cells = ({name: row.get(name) for name in own} for row in rows)
        return as_csv([*columns], (a | b for a, b in zip(notes, own_cells, strict=True)))

    def _is_ours(self, path: Path) -> bool:
        columns, _ = read_csv(path)
        own = columns[: columns.index("message")] if "message" in columns else []
        return own[:3] == [*self.columns[:3]] and not (self.is_closed and {*own} - {*self.columns})


SUMMARY = SharedTable(
    "summary.csv",
    ["scan", "image", "status", *VERDICT_COLUMNS, "seconds", *IMAGE_COLUMNS],
    key=["scan"],
    is_closed=True,
)
REGIONS = SharedTable(
    "regions.csv",
    ["scan", "image", "tracer", "region"],
    key=["image", "tracer", "region"],
    is_closed=False,
)


def merged(
    folder: Path, earlier: list[Row], rows: Sequence[Row], images: Sequence[str]
) -> list[Row]:
    """Put `rows` in place of the `earlier` ones of the `images` with these names.

    Other rows stay as long as their image exists or, if they have none, their scan.
    """
    names, scans = {*map(printable, images)}, {printable(row["scan"]) for row in rows}

    def stays(row: Row) -> bool:
        if row["image"] in names or (row["scan"] in scans and not row["image"]):
            return False
        is_made = row.get("status") not in ("pending", "failed")
        return os.path.exists(folder / file_name(str(row["image" if is_made else "scan"])))

    return [*filter(stays, earlier), *rows]
