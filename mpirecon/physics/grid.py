"""Voxel grids in scanner coordinates."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array

SLICE_THICKNESS = 1e-3  # m: the nominal extent along an axis that is not imaged


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular voxel grid.

    size: (3,) voxels. fov, centre: (3,) m. axes: the imaged ones; the others have size 1.
    Numerics hold an image as an array of `shape`, with the imaged axes alone, in x, y, z order.
    """

    size: Array
    fov: Array
    centre: Array
    axes: tuple[int, ...]

    @classmethod
    def over(cls, box: Array, spacing: Array, axes: tuple[int, ...]) -> "Grid":
        """Build the grid that fills `box` (2, 3) m with voxels of about `spacing` (3,) m."""
        imaged = np.isin(range(3), axes)
        fov = np.where(imaged, box[1] - box[0], SLICE_THICKNESS)
        size = np.maximum(np.round(fov / np.where(imaged, spacing, fov)), 1).astype(int)
        return cls(size, fov, box.mean(axis=0), axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(self.size[axis]) for axis in self.axes)

    @property
    def voxels(self) -> int:
        return int(np.prod(self.size, dtype=float))

    @property
    def spacing(self) -> Array:
        return self.fov / self.size

    @property
    def voxel_volume(self) -> float:
        return float(self.spacing.prod())

    @property
    def box(self) -> Array:
        """Lower and upper corner, (2, 3) m."""
        return self.centre + np.outer([-0.5, 0.5], self.fov)

    def coordinates(self, axis: int) -> Array:
        """Voxel centres along one of the three axes, m."""
        return self.box[0, axis] + (np.arange(self.size[axis]) + 0.5) * self.spacing[axis]

    def points(self) -> Array:
        """All voxel centres in the order of a flattened image, (voxels, 3) m."""
        mesh = np.meshgrid(*map(self.coordinates, range(3)), indexing="ij")
        return np.stack(mesh, axis=-1).reshape(-1, 3)

    def refined(self, factors: Array | int) -> "Grid":
        """Split each voxel `factors` times along the imaged axes, keeping the box."""
        size = self.size * np.where(np.isin(range(3), self.axes), factors, 1)
        return Grid(size, self.fov, self.centre, self.axes)

    def fitted_to(self, box: Array) -> "Grid":
        """Crop or extend the grid to the voxels whose centres lie in `box` (2, 3) m."""
        index = (box - self.box[0]) / self.spacing - 0.5
        imaged = np.isin(range(3), self.axes)
        first = np.where(imaged, np.ceil(index[0] - 1e-6), 0)
        last = np.maximum(np.where(imaged, np.floor(index[1] + 1e-6), 0), first)
        size = (last - first + 1).astype(int)
        centre = self.box[0] + (first + size / 2) * self.spacing
        return Grid(size, size * self.spacing, centre, self.axes)

    def window(self, inner: "Grid") -> tuple[slice, ...]:
        """Return the slices of an image on this grid that hold `inner`, a part of its lattice."""
        start = np.round((inner.box[0] - self.box[0]) / self.spacing).astype(int)
        return tuple(slice(start[axis], start[axis] + inner.size[axis]) for axis in self.axes)

    def identity(self) -> tuple[Array, ...]:
        """Return the values that define the grid, for cache keys."""
        return self.size, self.fov, self.centre
