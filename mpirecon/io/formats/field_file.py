"""Probe readings of a selection field: an HDF5 file, or a table as a spreadsheet saves it."""

import math
import re
from pathlib import Path
from unicodedata import normalize

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.tables import Cells, read_table, unit_factor, warn_once
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader, has_hdf5_signature, holds, open_file
from mpirecon.physics.selection_field import FieldFit, fit_field
from mpirecon.text import shortened

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
COLUMNS = {"x": "m", "y": "m", "z": "m", "Bx": "T", "By": "T", "Bz": "T"}
MAX_TURN = 20.0  # degrees; a probe is not mounted so badly, but columns may be mixed up
PLAIN_TURN = 1.0  # degrees, from which a turn is more than the probe's error
RADII = (1e-3, 0.5)  # m: a probe's path outside this range is in another unit
MAX_RESIDUAL = 0.03  # of a typical reading; a Hall probe is good to a few tenths of a percent
_LAYOUT = "give the columns x, y, z, Bx, By, Bz, with units as in 'x (mm)' and 'Bx (mT)'"


def is_field_file(path: Path) -> bool:
    """Whether `path` holds probe readings, judged by its datasets or a table's suffix."""
    if has_hdf5_signature(path):
        return holds(path, "fields", "positions")
    return path.is_file() and path.suffix.lower() in TABLE_SUFFIXES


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
            f"{path}: the positions span {2 * fit.radius:.3g} m, which fits no scanner's bore; "
            "give them in metres, or state their unit, as in the heading 'x (mm)'"
        )
    if fit.residuals.max() > MAX_RESIDUAL * fit.strength:
        raise InputError(
            f"{path}: no smooth magnetic field fits the readings, and reading "
            f"{fit.residuals.argmax() + 1} is off by {fit.residuals.max() * 1e3:.2g} mT; "
            "correct or remove it, and check the order and the units of the columns"
        )
    if fit.turn > MAX_TURN:
        raise InputError(
            f"{path}: the field's axes are turned by {fit.turn:.0f}° against those of the "
            "positions; check the order and the signs of the columns"
        )
    if fit.turn > PLAIN_TURN:
        warn_once(
            f"{path}: the probe's sensors are turned by {fit.turn:.1f}° against its positions. "
            "The readings are corrected for that. Check that the positions follow the scanner's "
            "axes."
        )
    return fit


def _from_hdf5(file: Reader) -> tuple[Array, Array]:
    """Read positions (N, 3) m and fields (N, 3) T, as MPIMeasurements.jl stores them."""
    remedy = "give a file with 'positions' and 'fields', each of shape (readings, 3)"
    arrays = []
    for name, unit, si_unit in (("positions", "unitCoords", "m"), ("fields", "unitFields", "T")):
        file.require(name in file, name, "is missing", remedy)
        file.require(
            math.prod(file.layout(name)[0]) <= 3 * limits.FIELD_READINGS,
            name,
            f"is over the limit of {limits.FIELD_READINGS} readings",
            "keep a few hundred, spread over the volume",
        )
        factor = unit_factor(file.text(unit), si_unit) or 0
        file.require(factor, unit, "is not a known unit", "give m or mm, and T or mT")
        arrays.append(file.vectors(name) * factor)
    file.require(
        len(arrays[0]) == len(arrays[1]),
        "fields",
        f"has no reading for each of {len(arrays[0])} positions",
        remedy,
    )
    return arrays[0], arrays[1]


def _from_table(path: Path) -> tuple[Array, Array]:
    """Read positions (N, 3) m and fields (N, 3) T from a CSV file."""

    def is_row(cells: Cells) -> bool:
        return sum(math.isfinite(_number(cell)) for cell in cells.values()) >= len(COLUMNS)

    def are_headings(names: list[str]) -> bool:
        return sum(_column(name) in COLUMNS for name in names) > 2

    sheet, factors = read_table(path, are_headings, is_row, [*COLUMNS], "\t;, "), {}
    for column, si_unit in COLUMNS.items():
        names = [name for name in sheet.names if _column(name) == column]
        if len(names) != 1 or not (factor := unit_factor(sheet.units[names[0]], si_unit)):
            problem = ("is missing", "has no known unit", "occurs twice")[min(len(names), 2)]
            raise InputError(f"{sheet.location}: the column {column} {problem}; {_LAYOUT}")
        factors[names[0]] = factor
    table = np.zeros((len(sheet.rows), len(COLUMNS)))
    for values, (location, cells) in zip(table, sheet.rows, strict=True):
        for index, name in enumerate(factors):
            values[index] = _number(cell := cells.get(name, ""))
            if not abs(values[index]) < 1e12:
                raise InputError(
                    f"{location}: {_column(name)} is {shortened(cell, 20)!r}, which is not a "
                    "number; correct it, or remove the row"
                )
    table *= [*factors.values()]
    return table[:, :3], table[:, 3:]


def _column(name: str) -> str:
    return re.sub(r"^b[ _]?", "B", name)


def _number(cell: str) -> float:
    """Parse a number with a decimal point or comma. Anything else gives NaN."""
    try:
        return float(normalize("NFKC", cell).replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return np.nan
