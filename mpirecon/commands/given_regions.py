"""The regions that a user gives: on the command line, in a table, or as a label image."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from mpirecon.commands.selection import describe_extent
from mpirecon.config.commas import naming_commas
from mpirecon.config.shapes import Shape, parse_box, parse_sphere
from mpirecon.config.tables import read_table
from mpirecon.context import Context
from mpirecon.errors import InputError
from mpirecon.io.formats.nifti import read_labels
from mpirecon.measuring import regions
from mpirecon.physics.grid import Grid

_CENTRE, _CORNER = ("x", "y", "z"), ("x2", "y2", "z2")
_COLUMNS = ("name", *_CENTRE, "radius", *_CORNER, "labels", "image")


@dataclass(frozen=True)
class GivenRegions:
    """labels: label images. A single path stands for one."""

    spheres: Sequence[Shape] = ()
    boxes: Sequence[Shape] = ()
    labels: Path | Sequence[Path] | None = None

    @property
    def label_files(self) -> list[Path]:
        return [self.labels] if isinstance(self.labels, Path) else [*(self.labels or ())]

    def on(self, grid: Grid, context: Context) -> list[regions.Region] | None:
        """Build the regions on `grid`. None if none are given, so that they are to be found."""
        given = [
            _shape(kind, number, shape, grid, context)
            for kind, shapes in (("sphere", self.spheres), ("box", self.boxes))
            for number, shape in enumerate(shapes, 1)
        ]
        given += [one for path in self.label_files for one in _labelled(path, grid, context)]
        return given or None


class RegionTable:
    """A table with a sphere, a box or a label image in each row, for all images or for some."""

    def __init__(self, path: Path) -> None:
        sheet = read_table(
            path,
            lambda names: bool({"radius", "x2", "labels"} & set(names)),
            lambda cells: any(cells.get(key) for key in ("radius", "x2", "labels")),
            _COLUMNS[:5],
        )
        if unknown := [name for name in sheet.names if name not in _COLUMNS]:
            raise InputError(
                f"{sheet.location}: the column {unknown[0]!r} is unknown; use {', '.join(_COLUMNS)}"
            )
        self.path, self._rows = path, []
        for location, cells in sheet.rows:
            kinds = [key for key in ("radius", "x2", "labels") if cells.get(key)]
            if len(kinds) != 1:
                raise InputError(f"{location}: give one of a radius, a corner x2, y2 and labels")
            columns = [key for key in (*_CENTRE, "radius", *_CORNER) if cells.get(key)]
            numbers = [
                cells[key].replace(",", ".") if sheet.separator != "," else cells[key]
                for key in columns
            ]
            lengths = [
                number + sheet.units[key] * number[-1].isdigit()
                for key, number in zip(columns, numbers, strict=True)
            ]
            shape = f"{cells.get('name', '')}={','.join(lengths)}"
            own = {
                "radius": GivenRegions(spheres=[shape]),
                "x2": GivenRegions(boxes=[shape]),
                "labels": GivenRegions(labels=path.parent / cells.get("labels", "")),
            }
            self._rows.append((cells.get("image") or "*", own[kinds[0]]))

    @property
    def files(self) -> list[Path]:
        return [self.path, *(path for _, row in self._rows for path in row.label_files)]

    def added_to(self, given: GivenRegions, image: Path) -> GivenRegions:
        """With the rows whose `image` matches the end of that path, with or without its suffix."""
        names = ["/" + path.absolute().as_posix() for path in (image, image.with_suffix(""))]
        rows = [given] + [
            row
            for pattern, row in self._rows
            if any(fnmatchcase(name, "*/" + pattern.replace("\\", "/")) for name in names)
        ]
        if len(rows) == 1:
            raise InputError(f"{self.path}: no row is for {image}; name it in the column image")
        return GivenRegions(
            [shape for row in rows for shape in row.spheres],
            [shape for row in rows for shape in row.boxes],
            [path for row in rows for path in row.label_files],
        )


def _shape(kind: str, number: int, shape: Shape, grid: Grid, context: Context) -> regions.Region:
    try:
        if kind == "sphere":
            with naming_commas(shape):
                name, centre, radius = parse_sphere(shape, grid)
            region = regions.sphere(name or f"sphere {number}", grid, centre, radius)
            if len(region.voxels) and regions.distance_from_plane(grid, centre, centre):
                context.warn(
                    f"The centre of {region.name} lies off the image, which spans "
                    f"{describe_extent(grid)}, so only its smaller section there counts."
                )
        else:
            with naming_commas(shape):
                name, corners = parse_box(shape, grid)
            region = regions.box(name or f"box {number}", grid, corners)
    except (ValueError, TypeError) as error:
        raise InputError(f"{kind} {shape}: {error}") from None
    if not len(region.voxels):
        raise InputError(
            f"{kind} {shape}: holds no part of the image, which spans {describe_extent(grid)}; "
            "move or enlarge it"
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
    if missing := np.count_nonzero(np.unique(labels.values)) - len(found):
        context.warn(f"{missing} label(s) of {path} hold no part of the image and are left out.")
    return found
