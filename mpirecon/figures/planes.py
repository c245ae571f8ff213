"""Flat views of a volume."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES

PLANES = ((0, 1), (0, 2), (1, 2))


class View(NamedTuple):
    """The axes that run to the right and upwards, and a slice across them; None is the maximum."""

    axes: tuple[int, int]
    layer: int | None = None

    @classmethod
    def usual(cls, grid: Grid) -> "View":
        """A plane as it is, and of a volume the maximum along z."""
        first, second = sorted([*grid.axes, *sorted({0, 1, 2} - {*grid.axes})][:2])
        return cls((first, second))

    @property
    def across(self) -> int:
        return 3 - sum(self.axes)

    def of(self, volume: Array) -> Array:
        """Flatten (nx, ny, nz, ...)."""
        across = self.across
        return (
            np.fmax.reduce(volume, across)
            if self.layer is None
            else volume.take(self.layer, across)
        )

    def title(self, grid: Grid) -> str:
        name = AXIS_NAMES[self.across]
        if self.layer is None:
            return f"maximum along {name}" if len(grid.axes) == 3 else ""
        return f"slice at {name} = {grid.coordinates(self.across)[self.layer] * 1e3:z.1f} mm"


def planes_of(grid: Grid) -> Sequence[tuple[int, int]]:
    return PLANES if len(grid.axes) == 3 else [View.usual(grid).axes]


def slice_grid(grid: Grid, axis: int, layer: int) -> Grid:
    across = np.arange(3) == axis
    return Grid(
        np.where(across, 1, grid.size),
        np.where(across, grid.spacing, grid.fov),
        np.where(across, grid.coordinates(axis)[layer], grid.centre),
        tuple(other for other in grid.axes if other != axis) or grid.axes,
    )


def centre_of_mass(stack: Array) -> list[int]:
    """The voxel at the centre of mass of all that is positive in (nx, ny, nz, T)."""
    mass = np.fmax(stack, 0).sum(axis=3, dtype=float) + 1e-300
    return [round(np.average(places, weights=mass)) for places in np.indices(mass.shape, np.int32)]
