"""Parsing the spheres, boxes and slices that a user types."""

from collections.abc import Sequence

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.values import Number, as_list
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES

Shape = str | Sequence[float | str]
"""Lengths with commas between them, perhaps after "name=", or a sequence of lengths."""
_LENGTH = Number(-0.5, 0.5, "m")


def parse_sphere(shape: Shape, grid: Grid) -> tuple[str, Array, float]:
    """Parse "x,y,z,radius" into a name, a centre (3,) m and a radius in m. Raises ValueError."""
    name, lengths = _split(shape)
    if len(lengths) - 1 not in (3, len(grid.axes)):
        raise ValueError(f"give the centre and the radius, as {_names(grid, '')},radius")
    if lengths[-1] <= 0:
        raise ValueError("the radius comes last and must be positive")
    return name, _point(lengths[:-1], grid), lengths[-1]


def parse_box(shape: Shape, grid: Grid) -> tuple[str, Array]:
    """Parse "x1,y1,z1,x2,y2,z2" into a name and corners (2, 3) m. Raises ValueError."""
    name, lengths = _split(shape)
    if len(lengths) not in (6, 2 * len(grid.axes)):
        raise ValueError(f"give two opposite corners, as {_names(grid, '1')},{_names(grid, '2')}")
    half = len(lengths) // 2
    return name, np.array([_point(lengths[:half], grid), _point(lengths[half:], grid)])


def parse_slice(text: str) -> tuple[int, float]:
    """Parse "z=2mm" into an axis and a position in m. Raises ValueError."""
    name, _, position = text.partition("=")
    if (axis := name.strip().lower()) not in list(AXIS_NAMES):
        raise ValueError("give an axis and a place along it, such as z=2mm")
    return AXIS_NAMES.index(axis), _LENGTH(position)


def _split(shape: Shape) -> tuple[str, list[float]]:
    if not isinstance(shape, str):
        return "", [_LENGTH(length) for length in as_list(shape)]
    name, _, lengths = shape.rpartition("=")
    return name.strip(), [_LENGTH(length) for length in lengths.split(",")]


def _point(lengths: list[float], grid: Grid) -> Array:
    """Build a position (3,) m from three coordinates, or from one for each imaged axis."""
    point = np.array(grid.centre, float)
    point[slice(None) if len(lengths) == 3 else list(grid.axes)] = lengths
    return point


def _names(grid: Grid, suffix: str) -> str:
    return ",".join(AXIS_NAMES[axis] + suffix for axis in grid.axes)
