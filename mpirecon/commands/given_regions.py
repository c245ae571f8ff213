"""The regions that a user gives: on the command line, in a table, or as a label image."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpirecon.commands.selection import describe_extent
from mpirecon.config.commas import naming_commas
from mpirecon.config.shapes import Shape, parse_box, parse_sphere
from mpirecon.config.tables import read_table
from mpirecon.config.values import counted, refusing
from mpirecon.context import Context
from mpirecon.errors import InputError
from mpirecon.io.formats.nifti import read_labels
from mpirecon.measuring import regions
from mpirecon.physics.grid import Grid

_LENGTHS = ("x", "y", "z", "radius", "x2", "y2", "z2")
_COLUMNS = ("name", *_LENGTHS, "labels", "image")
_KINDS = {"radius": "sphere", "x2": "box", "labels": "labels"}  # by the column that tells them


class _Row(NamedTuple):
    """A shape or a label image, for the images whose path ends like `pattern`."""

    kind: str
    value: Any
    pattern: str = "*"


@dataclass(frozen=True)
class GivenRegions:
    """labels: a label image. table: a file with a region in each row, for all images or some."""

    spheres: Sequence[Shape] | None = None
    boxes: Sequence[Shape] | None = None
    labels: Path | None = None
    table: Path | None = None

    @property
    def files(self) -> list[Path]:
        listed = [row.value for row in self._rows if row.kind == "labels"]
        return [*filter(None, (self.labels, self.table)), *listed]

    def on(
        self, grid: Grid, context: Context, image: Path = Path(), scan: Path | None = None
    ) -> list[regions.Region]:
        """Build the regions on `grid`.

        The table's rows are those for `image` or, if none is for just that, those for its `scan`.
        """
        rows = self._rows_for(image)
        if scan and set(rows) <= set(self._rows_for(scan)):
            rows = self._rows_for(scan)
        if self.table and not rows:
            raise InputError(f"{self.table}: no row is for {image}; name it in the column image")

        def values(kind: str, own: Sequence[Any] | None) -> list[Any]:
            return [*(own or ()), *(row.value for row in rows if row.kind == kind)]

        given = [
            _shape(kind, number, shape, grid, context)
            for kind, own in (("sphere", self.spheres), ("box", self.boxes))
            for number, shape in enumerate(values(kind, own), 1)
        ]
        files = values("labels", [self.labels] if self.labels else None)
        return given + [region for path in files for region in _labelled(path, grid, context)]

    @cached_property
    def _rows(self) -> list[_Row]:
        return _read_rows(self.table) if self.table else []

    def _rows_for(self, path: Path) -> list[_Row]:
        """The rows whose pattern matches the end of `path`, with or without its suffix."""
        names = [
            "/" + (path.parent / name).absolute().as_posix() for name in (path.name, path.stem)
        ]
        return [row for row in self._rows if any(fnmatchcase(n, f"*/{row.pattern}") for n in names)]


def _read_rows(path: Path) -> list[_Row]:
    sheet = read_table(
        path,
        lambda names: bool(_KINDS.keys() & names),
        lambda cells: any(map(cells.get, _KINDS)),
        _COLUMNS[:5],
    )
    if unknown := [name for name in sheet.names if name not in _COLUMNS]:
        raise InputError(
            f"{sheet.location}: the column {unknown[0]!r} is unknown; use {', '.join(_COLUMNS)}"
        )
    rows, decimal_mark = [], "." if sheet.separator == "," else ","
    for location, cells in sheet.rows:
        kinds = [kind for column, kind in _KINDS.items() if cells.get(column)]
        if len(kinds) != 1:
            raise InputError(f"{location}: give one of a radius, a corner x2, y2 and labels")
        lengths = [
            cell.replace(decimal_mark, ".") + sheet.units[column] * cell[-1].isdigit()
            for column in _LENGTHS
            if (cell := cells.get(column))
        ]
        shape = f"{cells.get('name', '')}={','.join(lengths)}"
        value = path.parent / cells["labels"] if kinds == ["labels"] else shape
        rows.append(_Row(kinds[0], value, (cells.get("image") or "*").replace("\\", "/")))
    return rows


def _shape(kind: str, number: int, shape: Shape, grid: Grid, context: Context) -> regions.Region:
    with refusing(f"{kind} {shape}"), naming_commas(shape):
        if kind == "sphere":
            name, centre, radius = parse_sphere(shape, grid)
            region = regions.sphere(name or f"sphere {number}", grid, centre, radius)
        else:
            name, corners = parse_box(shape, grid)
            region = regions.box(name or f"box {number}", grid, corners)
    if not len(region.voxels):
        raise InputError(
            f"{kind} {shape}: holds no part of the image, which spans {describe_extent(grid)}; "
            "move or enlarge it"
        )
    if kind == "sphere" and regions.distance_from_plane(grid, centre, centre):
        context.warn(
            f"The centre of {region.name} lies off the image, which spans "
            f"{describe_extent(grid)}, so only its smaller section there counts."
        )
    return region


def _labelled(path: Path, grid: Grid, context: Context) -> list[regions.Region]:
    labels = read_labels(path)
    found = regions.labelled(grid, labels)
    if not found:
        raise InputError(
            f"{path}: no label lies in the image, which spans {describe_extent(grid)}; "
            "draw the labels on an exported image, or register them to one"
        )
    if missing := int(np.count_nonzero(np.unique(labels.values))) - len(found):
        context.warn(
            f"{path} has {counted(missing, 'label')} outside the image, which cannot be measured."
        )
    return found
