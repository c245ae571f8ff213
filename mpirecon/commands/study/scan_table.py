"""A list of scans as a spreadsheet or a text editor saves it, read as the entries of a manifest."""

import csv
import difflib
import io
import os
import re
from functools import lru_cache
from pathlib import Path

from mpirecon import limits
from mpirecon.config.commas import DECIMAL_POINT
from mpirecon.config.loading import check_key
from mpirecon.config.model import KEYS, SECTIONS
from mpirecon.config.text_files import decode_export, read_limited
from mpirecon.config.values import shown
from mpirecon.config.yaml_text import Table, parse_yaml
from mpirecon.context import log
from mpirecon.errors import InputError
from mpirecon.text import file_name

ENTRY_KEYS = ("scan", "background", "name")
SUFFIXES = (".csv", ".tsv", ".txt")
WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_OTHER_HEADINGS = dict.fromkeys(("scans", "file", "filename", "file name", "path"), "scan")
_TYPO_SIMILARITY = 0.8  # difflib's ratio from which a heading counts as a misspelt key
_DECIMAL = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?\s*\D*")

Rows = list[tuple[int, list[str]]]
"""Each row's line and cells."""


def read_scan_table(path: Path) -> list[Table]:
    """Read a table of scans as the entries of a manifest.

    The columns are `ENTRY_KEYS` and parameters. A single column needs no heading.
    """
    if path.suffix.lower() in WORKBOOKS:
        raise InputError(f"{path}: is a workbook; save its list of scans as CSV, and give that")
    text = decode_export(read_limited(path, limits.YAML_BYTES, "split the list"))
    if "\0" in text:
        raise InputError(f"{path}: is no text; save the list of scans as CSV UTF-8")
    readings = {mark: _rows(text, mark, path) for mark in ";\t,"}
    headed = [mark for mark, rows in readings.items() if rows and "scan" in _names(rows[0][1])]
    if headed:
        separator = max(headed, key=lambda mark: len(readings[mark][0][1]))
        (line, headings), *rows = readings[separator]
        columns = _columns(headings, f"{path}, line {line}")
    else:
        separator = min(readings, key=lambda mark: sum(len("".join(c)) for _, c in readings[mark]))
        rows, columns = readings[separator], ["scan"]
        if any(len(cells) > 1 for _, cells in rows):
            raise InputError(
                f"{path}: no column is headed 'scan'; name the columns in the first row, "
                "such as scan, name and background"
            )
    if not rows:
        raise InputError(f"{path}: lists no scan; put the path of one in each row")
    has_decimal_commas = separator == ";"  # which is why a spreadsheet chose the semicolon
    return [_entry(columns, cells, path, line, has_decimal_commas) for line, cells in rows]


def _rows(text: str, separator: str, path: Path) -> Rows:
    """Split the text into rows, without comments, empty rows and trailing empty cells."""
    reader = csv.reader(io.StringIO(text, None), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for stored in reader:
            cells = [cell.strip() for cell in stored]
            while cells and not cells[-1]:
                cells.pop()
            if "".join(cells).strip(";,\t") and not cells[0].startswith("# "):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}; check the quotes") from None
    return rows


def _names(headings: list[str]) -> list[str]:
    names = [heading.lower() for heading in headings]
    return names if "scan" in names else [_OTHER_HEADINGS.get(name, name) for name in names]


def _columns(headings: list[str], location: str) -> list[str]:
    """Map each heading to its key, or to "" for a column of the user's own notes."""
    names, known = _names(headings), [*ENTRY_KEYS, *KEYS]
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
    if notes := [shown(name) for name in names if name and name not in known]:
        _warn_once(f"{location}: these columns are not used: {', '.join(notes)}.")
    return [name if name in known else "" for name in names]


@lru_cache(maxsize=64)
def _warn_once(message: str) -> None:
    """Log a warning once, although `batch --watch` reads its list every second."""
    log.warning(message)


def _entry(
    columns: list[str], cells: list[str], path: Path, line: int, has_decimal_commas: bool
) -> Table:
    entry, location = Table(), f"{path}, line {line}"
    if len(cells) > len(columns):
        raise InputError(
            f"{location}: has {len(cells)} cells under {len(columns)} headings; head every column, "
            f"{DECIMAL_POINT}, and put a cell with a comma in double quotes"
        )
    for key, cell in zip(columns, cells, strict=False):
        if not (key and cell):
            continue
        if key in KEYS and has_decimal_commas and _DECIMAL.fullmatch(cell):
            cell = cell.replace(",", ".")
        elif key != "name" and not os.path.exists(path.parent / file_name(cell)):
            cell = cell.replace("\\", "/")  # a path that was typed on Windows
        is_list = key in KEYS and cell.startswith("[")
        entry[key] = parse_yaml(cell, location, numbered=False) if is_list else cell
        entry.locations[key] = location
    if "scan" not in entry:
        raise InputError(f"{location}: this row names no scan; add its path, or remove the row")
    return entry
