"""Regions of an image that the user gives: spheres, boxes and label images."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.anatomy import Anatomy
from mpirecon.physics.grid import Grid

SPHERE_SAMPLES, LABEL_SAMPLES = 5, 3  # along each imaged axis of a voxel


@dataclass(frozen=True, eq=False)
class Region:
    """voxels: indices into a flattened (nx, ny, nz). shares: of each voxel that lies inside."""

    name: str
    voxels: Array
    shares: Array

    @classmethod
    def of(cls, name: str, shares: Array) -> "Region":
        voxels = np.flatnonzero(shares)
        return cls(name, voxels, shares.ravel()[voxels].astype(float))


def sphere(name: str, grid: Grid, centre: Array, radius: float) -> Region:
    """`centre` is (3,) m. An axis that is not imaged does not count, so a plane gets a disc."""
    inside, count = np.zeros(grid.size), 0
    imaged = np.isin(range(3), grid.axes)
    for offset in _offsets(grid, SPHERE_SAMPLES):
        along = [(grid.coordinates(a) + offset[a] - centre[a]) * imaged[a] for a in range(3)]
        inside += reduce(np.add.outer, [distance**2 for distance in along]) <= radius**2
        count += 1
    return Region.of(name, inside / count)


def box(name: str, grid: Grid, corners: Array) -> Region:
    """`corners` is (2, 3) m, in any order. An axis that is not imaged does not count."""
    low, high = np.sort(corners, axis=0)
    shares = [np.ones(1)] * 3
    for axis in grid.axes:
        middles, half = grid.coordinates(axis), grid.spacing[axis] / 2
        overlap = np.minimum(middles + half, high[axis]) - np.maximum(middles - half, low[axis])
        shares[axis] = (overlap / (2 * half)).round(9).clip(0, 1)
    return Region.of(name, reduce(np.multiply.outer, shares))


def labelled(grid: Grid, labels: Anatomy) -> list[Region]:
    """One for each value other than 0 that lies in the grid, named by that value."""
    points, found = grid.points(), []
    for offset in _offsets(grid, LABEL_SAMPLES):
        values = labels.at(points + offset, order=0).astype(np.int64)
        voxels = np.flatnonzero(values)
        found.append(values[voxels] * grid.voxels + voxels)
    pairs, counts = np.unique(np.concatenate(found), return_counts=True)
    values, voxels = np.divmod(pairs, grid.voxels)
    return [
        Region(f"label {value}", voxels[values == value], counts[values == value] / len(found))
        for value in np.unique(values)
    ]


def _offsets(grid: Grid, samples: int) -> Iterator[Array]:
    """From a voxel's centre to points that fill it evenly, (3,) m."""
    counts = np.where(np.isin(range(3), grid.axes), samples, 1)
    for index in np.ndindex(*counts):
        yield ((np.array(index) + 0.5) / counts - 0.5) * grid.spacing
