"""Tables as spreadsheets, instruments and people save them. Every table is read here."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from mpirecon import limits
from mpirecon.config.commas import DECIMAL_POINT
from mpirecon.config.text_files import read_text
from mpirecon.config.values import UNITS
from mpirecon.context import log
from mpirecon.errors import InputError

HEADING_LINES = 200  # among which the headings are sought
_KNOWN_UNITS = {unit.casefold() for units in UNITS.values() for unit in units}
_ANY_UNIT = "|".join(map(re.escape, sorted(_KNOWN_UNITS)))
_UNIT_ENDING = re.compile(rf"(?<=\S)[\s_/(\[]+(in )?({_ANY_UNIT}|-)[)\]]?$", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/?A|NV|#+|[^\sa-z]+[!?])")

Cells = dict[str, str]
Lines = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Sheet:
    """A table's rows, each with its location, such as "a.csv, line 3", and its cells by name.

    names: the columns' headings, in lower case and without their units. units: by name, or "".
    location: that of the headings. typed: each name's heading as it stands in the file.
    """

    names: list[str]
    units: Cells
    rows: list[tuple[str, Cells]]
    location: str
    separator: str
    typed: Cells


def read_table(
    path: Path,
    are_headings: Callable[[list[str]], bool],
    is_row: Callable[[Cells], bool],
    default_names: Sequence[str],
    separators: str = ";\t,",
) -> Sheet:
    """Read a table, which may have titles above its headings and a row of units below them.

    are_headings: whether these names are the headings. Without any, `default_names` apply.
    is_row: whether these cells are surely data. If not, a row that starts with # is a comment.
    """
    text = read_text(path, limits.TABLE_BYTES, "split the table")
    if "\0" in text:
        raise InputError(f"{path}: this is no table in plain text; save it as CSV")
    text = re.sub(r'\A"?sep=."?', "", text)  # Excel's hint
    head = "".join(io.StringIO(text, None).readlines()[:HEADING_LINES])

    def merit(separator: str) -> tuple[int, ...]:
        lines = _split(head, separator, path)
        headed = [(len(c), -line) for line, c in lines if are_headings(_headings(c, separator)[0])]
        rows = sum(is_row(dict(zip(default_names, cells, strict=False))) for _, cells in lines)
        return *max(headed, default=(0, 0)), rows, -sum(len("".join(cells)) for _, cells in lines)

    separator = max(separators, key=merit)
    *lines, (last, end) = _split(text + "\n.", separator, path)
    if end != ["."]:
        raise InputError(f"{path}, line {last}: a quotation mark is never closed; remove it")
    first, names, units = -merit(separator)[1], list(default_names), [""] * len(default_names)
    headings = names
    if first:
        (_, headings), *lines = [(line, cells) for line, cells in lines if line >= first]
        lines = [(line, cells) for line, cells in lines if cells != headings]  # of a further page
        names, units = _headings(headings, separator)
        if len(names) > 1 and lines and _are_units(lines[0][1]):
            below = [_unit(cell) for cell in lines.pop(0)[1]] + [""] * len(names)
            if any(a and b and a != b for a, b in zip(units, below, strict=False)):
                raise InputError(f"{path}, line {first}: the next row has other units; keep one")
            units = [own or other for own, other in zip(units, below, strict=False)]
    rows, remarks = list[tuple[str, Cells]](), []
    for line, cells in lines:
        named = dict(zip(names, cells, strict=False))
        is_error = len(cells) > 1 and _SPREADSHEET_ERROR.fullmatch(cells[0])
        if cells[0].startswith("#") and not (is_error or is_row(named)):
            remarks.append(line)
        elif not (first or rows or is_row(named)) and len(cells) < len(names):
            continue  # a title, since it is too short to be data
        elif len(cells) > len(names):
            hint = f"head every column, {DECIMAL_POINT}, and put a cell with a comma in quotes"
            raise InputError(
                f"{path}, line {line}: has {len(cells)} cells under {len(names)} headings; {hint}"
                if first
                else f"{path}, line {line}: the columns need headings, with {', '.join(names)}"
            )
        else:
            rows.append((f"{path}, line {line}", named))
    if remarks:
        listed = ", ".join(map(str, remarks[:10])) + " and more" * (len(remarks) > 10)
        warn_once(f"{path}, line {listed}: left out as a comment, for its #.")
    by_name = dict(zip(names, units, strict=True))
    typed = dict(zip(names, headings, strict=False))
    return Sheet(names, by_name, rows, f"{path}, line {first or 1}", separator, typed)


def unit_factor(unit: str, si_unit: str) -> float | None:
    """Return the factor from `unit`, in any case, to `si_unit`; None if it is no such unit."""
    factors = {name.casefold(): factor for name, factor in UNITS[si_unit].items()}
    return factors.get((unit or si_unit).casefold())


@cache
def warn_once(message: str) -> None:
    """For what is looked at again and again, as by `batch --watch`."""
    log.warning(message)


def _split(text: str, separator: str, path: Path) -> Lines:
    """Return each row's first line and its cells, without empty rows and trailing empty cells."""
    reader = csv.reader(io.StringIO(text, None), delimiter=separator, skipinitialspace=True)
    lines, start = [], 1
    try:
        for stored in reader:
            cells = [cell.strip() for cell in stored]
            while cells and not cells[-1]:
                cells.pop()
            if "".join(cells).strip(";,\t") and not cells[0].startswith("```"):
                lines.append((start, cells))
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {start}: {error}; check the quotation marks") from None
    return lines


def _headings(cells: list[str], separator: str) -> tuple[list[str], list[str]]:
    """Part headings such as "x (mm)", "x/mm" or "x in mm" into their names and units."""
    row = "\0".join(cells)
    if separator == " ":
        row = re.sub(r"^#\0|\0(?=[(\[])", "", row)
    cells = row.lstrip("# ").split("\0")
    names = [_UNIT_ENDING.sub("", cell) for cell in cells]
    units = [_unit(cell[len(name) :]) for cell, name in zip(cells, names, strict=True)]
    return [name.lower() for name in names], units


def _unit(cell: str) -> str:
    return cell.strip("#()[]-–— _/").removeprefix("in ")


def _are_units(cells: list[str]) -> bool:
    units = [unit.casefold() for unit in map(_unit, cells) if unit]
    return not units or 2 * sum(unit in _KNOWN_UNITS for unit in units) > len(units)
