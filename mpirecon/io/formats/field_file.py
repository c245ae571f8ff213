"""Probe readings of a selection field: an HDF5 file, or a table as a spreadsheet saves it."""

import csv
import re
from pathlib import Path

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.text_files import decode_export, read_limited
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader, has_hdf5_signature, open_file
from mpirecon.physics.selection_field import FieldFit, fit_field
from mpirecon.text import shortened

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
COLUMNS = ("x", "y", "z", "Bx", "By", "Bz")
LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
FIELDS = {"t": 1.0, "mt": 1e-3, "ut": 1e-6, "μt": 1e-6, "g": 1e-4, "gauss": 1e-4}
MAX_BYTES = 2**25
RADII = (1e-3, 0.5)  # m: a probe's path outside this range is in another unit
MAX_RESIDUAL = 0.03  # of a typical reading; a Hall probe is good to a few tenths of a percent
_HEADING = re.compile(r"(b?)[ _]?([xyz])(?:[\s_/(\[]+(?:in )?(\w+)[)\]]?)?")
_LAYOUT = "give the columns x, y, z, Bx, By, Bz, with units as in 'x (mm)' and 'Bx (mT)'"


def is_field_file(path: Path) -> bool:
    """Whether `path` holds probe readings, judged by its datasets or a table's suffix."""
    if not path.is_file():
        return False
    if not has_hdf5_signature(path):
        return path.suffix.lower() in TABLE_SUFFIXES
    with open_file(path) as file:
        return "fields" in file and "positions" in file


def read_field(path: Path) -> FieldFit:
    """Read the probe readings, and fit solid harmonics to them."""
    if has_hdf5_signature(path):
        with open_file(path) as file:
            positions, fields = _from_hdf5(file)
    else:
        positions, fields = _from_table(path)
    try:
        fit = fit_field(positions, fields)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if not RADII[0] < fit.radius < RADII[1]:
        raise InputError(
            f"{path}: the positions span {2 * fit.radius:.3g} m, which is no scanner's bore; give "
            "them in metres, or state their unit, as in the heading 'x (mm)'"
        )
    if fit.residuals.max() > MAX_RESIDUAL * fit.strength:
        raise InputError(
            f"{path}: no smooth magnetic field fits the readings, and reading "
            f"{fit.residuals.argmax() + 1} is off by {fit.residuals.max() * 1e3:.2g} mT; "
            "correct or remove it, and check the order and the units of the columns"
        )
    return fit


def _from_hdf5(file: Reader) -> tuple[Array, Array]:
    """Read positions (N, 3) m and fields (N, 3) T, as MPIMeasurements.jl stores them."""
    remedy = "give a file with 'positions' and 'fields', each of shape (readings, 3)"
    arrays = []
    for name, unit, units in (
        ("positions", "unitCoords", LENGTHS),
        ("fields", "unitFields", FIELDS),
    ):
        if name not in file:
            raise file.error(name, "is missing", remedy)
        stored = file.array(name)
        values = np.atleast_2d(stored.squeeze())
        if values.ndim != 2 or 3 not in values.shape:
            raise file.error(name, f"has the shape {stored.shape}", f"{remedy}, for one field")
        if (factor := units.get(file.text(unit).casefold() or next(iter(units)))) is None:
            raise file.error(unit, "is no known unit", "give m or mm, and T or mT")
        arrays.append((values if values.shape[1] == 3 else values.T) * factor)
    if len(arrays[0]) != len(arrays[1]):
        raise file.error("fields", f"has no reading for each of {len(arrays[0])} positions", remedy)
    return arrays[0], arrays[1]


def _from_table(path: Path) -> tuple[Array, Array]:
    """Read positions (N, 3) m and fields (N, 3) T from a CSV file."""
    rows = _rows(path)
    if not rows:
        raise InputError(f"{path}: the table is empty; {_LAYOUT}")
    columns, factors = list(range(6)), np.ones(6)
    if any(np.isnan(_number(cell)) for cell in rows[0][1] if cell):
        columns, factors = _headings(path, *rows.pop(0))
    elif sum(map(bool, rows[0][1])) != len(COLUMNS):
        raise InputError(f"{path}, line {rows[0][0]}: there are no headings; {_LAYOUT}")
    table = np.zeros((len(rows), 6))
    for values, (line, cells) in zip(table, rows, strict=True):
        if any(cells[len(rows[0][1]) :]):
            raise InputError(f"{path}, line {line}: there are more cells than in the first row")
        picked = [cells[column] if column < len(cells) else "" for column in columns]
        values[:] = [*map(_number, picked)]
        if (wrong := np.flatnonzero(~(abs(values) < 1e12))).size:
            raise InputError(
                f"{path}, line {line}: {COLUMNS[wrong[0]]} is {shortened(picked[wrong[0]], 20)!r}, "
                "which is no number; correct it, or remove the row"
            )
    table *= factors
    return table[:, :3], table[:, 3:]


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    """Return each line's number and cells, without empty lines and comments."""
    text = decode_export(read_limited(path, MAX_BYTES, "give a table of probe readings"))
    if "\0" in text:
        raise InputError(f"{path}: this is neither HDF5 nor a table of readings; save it as CSV")
    lines = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(" \t,;") and not line.lstrip('"').startswith("#")
    ]
    separator = next((mark for mark in "\t;," if lines and mark in lines[0][1]), " ")
    try:
        return [
            (number, [cell.strip() for cell in cells])
            for number, line in lines
            for cells in csv.reader([line], delimiter=separator, skipinitialspace=True)
        ]
    except csv.Error as error:
        raise InputError(f"{path}: {error}; save it as CSV") from None


def _headings(path: Path, line: int, cells: list[str]) -> tuple[list[int], Array]:
    """Find the index of each of COLUMNS and its factor to SI. Other columns are ignored."""
    found: dict[str, list[tuple[int, float | None]]] = {}
    for index, cell in enumerate(cells):
        if match := _HEADING.fullmatch(cell.casefold()):
            is_field, axis, unit = match.groups()
            factor = (FIELDS if is_field else LENGTHS).get(unit) if unit else 1.0
            found.setdefault("B" * bool(is_field) + axis, []).append((index, factor))
    chosen = []
    for name in COLUMNS:
        known = [column for column in found.get(name, []) if column[1]]
        if len(known) != 1:
            unknown = "has no known unit" if name in found else "is missing"
            problem = "occurs twice" if known else unknown
            raise InputError(f"{path}, line {line}: the column {name} {problem}; {_LAYOUT}")
        chosen.append(known[0])
    return [index for index, _ in chosen], np.array([factor for _, factor in chosen])


def _number(cell: str) -> float:
    """Parse a number with a decimal point or comma. Anything else gives NaN."""
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return np.nan
