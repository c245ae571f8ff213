"""Flat views of a volume."""

from mpirecon.arrays import Array
from mpirecon.physics.grid import Grid

Axes = tuple[int, int]
PLANES: tuple[Axes, ...] = ((0, 1), (0, 2), (1, 2))


def plane_axes(grid: Grid) -> Axes:
    """The two axes that a flat picture shows."""
    first, second = sorted([*grid.axes, *sorted({0, 1, 2} - {*grid.axes})][:2])
    return first, second


def across(axes: Axes) -> int:
    """The axis that is not among `axes`."""
    return 3 - sum(axes)


def projection(volume: Array, axes: Axes) -> Array:
    """The maximum of (nx, ny, nz, ...) across `axes`."""
    return volume.max(axis=across(axes))
