"""A list of scans as a spreadsheet or a text editor saves it, read as the entries of a manifest."""

import difflib
import os
import re
from pathlib import Path
from typing import Any

from mpirecon.config.loading import check_key
from mpirecon.config.model import KEYS, SECTIONS
from mpirecon.config.tables import Cells, Sheet, read_table
from mpirecon.config.values import shown
from mpirecon.config.yaml_text import Table, parse_yaml
from mpirecon.errors import InputError
from mpirecon.text import file_name

ENTRY_KEYS = ("scan", "background", "name")
SUFFIXES = (".csv", ".tsv", ".txt")
WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_SCAN_HEADINGS = ("scan", "scans", "file", "filename", "file name", "path")
_TYPO_SIMILARITY = 0.8  # difflib's ratio from which a heading counts as a misspelt key
_NUMBER = re.compile(r"[-+]?[\d.]+(,\d+)?([eE][-+]?\d+)?\s*(?P<unit>\D*)")


def read_scan_table(path: Path) -> list[Table]:
    """Read a table of scans as the entries of a manifest.

    The columns are `ENTRY_KEYS`, parameters and notes. A single column needs no heading.
    """
    if path.suffix.lower() in WORKBOOKS:
        raise InputError(f"{path}: is a workbook; save its list of scans as CSV, and give that")

    def is_row(cells: Cells) -> bool:
        scan = next((cells[name] for name in _SCAN_HEADINGS if cells.get(name)), "#")
        is_mdf = scan.lower().endswith(".mdf") and not scan.startswith("#")
        return is_mdf or os.path.exists(path.parent / file_name(scan))

    sheet = read_table(path, lambda names: bool({*names} & {*_SCAN_HEADINGS}), is_row, ["scan"])
    columns = _columns(sheet.names, sheet.location)
    if not sheet.rows:
        raise InputError(f"{path}: lists no scan; put the path of one in each row")
    return [_entry(sheet, columns, cells, location, path.parent) for location, cells in sheet.rows]


def _columns(headings: list[str], location: str) -> dict[str, str]:
    """Map headings to their keys. Columns of the user's own notes are left out."""
    names = [
        "scan" if name in _SCAN_HEADINGS and "scan" not in headings else name for name in headings
    ]
    known = [*ENTRY_KEYS, *KEYS]
    for name in filter(None, names):
        if name in known and names.count(name) > 1:
            raise InputError(f"{location}: two columns stand for {name}; keep one")
        if "." in name and name.partition(".")[0] in SECTIONS:
            check_key(name, location)
        if name not in known and (
            near := difflib.get_close_matches(name, known, 1, _TYPO_SIMILARITY)
        ):
            raise InputError(
                f"{location}: unknown column {shown(name)}; call it {near[0]}, or for notes of "
                "your own choose a heading less like that"
            )
    return {heading: name for heading, name in zip(headings, names, strict=True) if name in known}


def _entry(
    sheet: Sheet, columns: dict[str, str], cells: Cells, location: str, folder: Path
) -> Table:
    entry: dict[str, Any] = {}
    for heading, key in columns.items():
        if not (cell := cells.get(heading)):
            continue
        if key in KEYS and (number := _NUMBER.fullmatch(cell)):
            # A spreadsheet chooses the semicolon because the comma is its decimal mark.
            cell = cell.replace(",", ".") if sheet.separator == ";" else cell
            cell += "" if number["unit"] else sheet.units[heading]
        elif key != "name" and not os.path.exists(folder / file_name(cell)):
            cell = cell.replace("\\", "/")  # a path that was typed on Windows
        is_list = key in KEYS and cell.startswith("[")
        if is_list and sheet.units[heading]:
            cell = re.sub(r"(?<=[\d.])(?=\s*[],])", sheet.units[heading], cell)
        entry[key] = parse_yaml(cell, location, numbered=False) if is_list else cell
    entry["notes"] = {
        sheet.typed[n]: cells.get(n, "") for n in sheet.names if n and n not in columns
    }
    if "scan" not in entry:
        raise InputError(f"{location}: this row names no scan; add its path, or remove the row")
    return Table(entry, location)
