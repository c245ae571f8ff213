"""Regions of an image that the user gives: spheres, boxes and label images."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.grid import Grid

if TYPE_CHECKING:  # it imports SciPy, which `inspect` does without
    from mpirecon.data.anatomy import Anatomy

SPHERE_SAMPLES = 5  # along each imaged axis of a voxel, to measure the share that is inside
LABEL_SAMPLES = 3  # likewise; fewer, since each costs a resampling of the label image
BALL_SAMPLES = 40  # along each imaged axis of a sphere, which tells its share outside within 1 %
NEGLIGIBLE = 0.01  # share of a region outside the image, as from rounded coordinates


@dataclass(frozen=True, eq=False)
class Region:
    """A set of voxels, with partial ones at its boundary.

    voxels: indices into a flattened (nx, ny, nz). shares: of each voxel that lies inside.
    outside: its share beyond the image's border; None if it goes on there to an unknown extent.
    """

    name: str
    voxels: Array
    shares: Array
    outside: float | None = 0.0

    @classmethod
    def of(cls, name: str, shares: Array, outside: float | None = 0.0) -> "Region":
        voxels = np.flatnonzero(shares)
        return cls(name, voxels, shares.ravel()[voxels].astype(float), outside)

    def on(self, grid: Grid) -> Array:
        """The shares of all voxels, (nx, ny, nz)."""
        return np.bincount(self.voxels, self.shares, grid.voxels).reshape(grid.size)

    @property
    def is_cut(self) -> bool:
        return self.outside is None or self.outside > NEGLIGIBLE


def distance_from_plane(grid: Grid, low: Array, high: Array) -> float:
    """Measure the distance in m from a box with corners (3,) m to a plane's or line's layer."""
    gaps = np.maximum(low - grid.box[1], grid.box[0] - high)
    return float(np.linalg.norm(np.delete(gaps, grid.axes).round(9).clip(0)))


def sphere(name: str, grid: Grid, centre: Array, radius: float) -> Region:
    """Build a sphere about `centre` (3,) m. A plane gets the widest disc within its layer."""
    inside, count = np.zeros(grid.size), 0
    if (across := distance_from_plane(grid, centre, centre)) >= radius:
        return Region.of(name, inside)
    radius = np.sqrt(radius**2 - across**2)
    imaged = np.isin(range(3), grid.axes)
    for offset in _offsets(grid, SPHERE_SAMPLES):
        along = [(grid.coordinates(a) + offset[a] - centre[a]) * imaged[a] for a in range(3)]
        inside += reduce(np.add.outer, [distance**2 for distance in along]) <= radius**2
        count += 1
    ball = (np.indices([BALL_SAMPLES] * len(grid.axes)).T + 0.5) * 2 / BALL_SAMPLES - 1
    points = centre[imaged] + radius * ball[np.linalg.norm(ball, axis=-1) <= 1]
    return Region.of(name, inside / count, float(_is_beyond(grid, points).mean()))


def box(name: str, grid: Grid, corners: Array) -> Region:
    """Build a box from `corners` (2, 3) m. A plane counts in full if the box meets its layer."""
    low, high = np.sort(corners, axis=0)
    if distance_from_plane(grid, low, high):
        return Region.of(name, np.zeros(grid.size))
    shares, within = [np.ones(1)] * 3, 1.0
    for axis in grid.axes:
        middles, half = grid.coordinates(axis), grid.spacing[axis] / 2
        overlap = np.minimum(middles + half, high[axis]) - np.maximum(middles - half, low[axis])
        shares[axis] = (overlap / (2 * half)).round(9).clip(0, 1)
        within *= overlap.clip(0).sum() / (high[axis] - low[axis] or 1)
    return Region.of(name, reduce(np.multiply.outer, shares), max(1 - float(within), 0))


def labelled(grid: Grid, labels: "Anatomy") -> list[Region]:
    """Build a region for each label other than 0 that lies in the grid, named by its value."""
    points, found = grid.points(), []
    for offset in _offsets(grid, LABEL_SAMPLES):
        values = labels.at(points + offset, order=0).astype(np.int64)
        voxels = np.flatnonzero(values)
        found.append(values[voxels] * grid.voxels + voxels)
    pairs, counts = np.unique(np.concatenate(found), return_counts=True)
    values, voxels = np.divmod(pairs, grid.voxels)
    shares, present = counts / len(found), np.unique(values)
    return [
        Region(f"label {value}", voxels[values == value], shares[values == value], float(outside))
        for value, outside in zip(present, _labels_outside(grid, labels, present), strict=True)
    ]


def _labels_outside(grid: Grid, labels: "Anatomy", wanted: Array) -> Array:
    """Measure the share of each `wanted` label beyond the border; for a plane, of its section."""
    counts, beyond = np.zeros((2, len(wanted)))
    reach = np.delete(abs(labels.affine[:3, :3]).sum(axis=1) + grid.fov, grid.axes) / 2
    for index, layer in enumerate(np.moveaxis(labels.values, 2, 0)):
        rows, columns = np.nonzero(np.isin(layer, wanted))
        points = np.c_[rows, columns] @ labels.affine[:3, :2].T + labels.affine[:3, 2:] @ [index, 1]
        is_near = (abs(np.delete(points - grid.centre, grid.axes, axis=1)) <= reach).all(axis=1)
        numbers = np.searchsorted(wanted, layer[rows, columns])
        counts += np.bincount(numbers, is_near, len(wanted))
        beyond += np.bincount(
            numbers, is_near & _is_beyond(grid, points[:, grid.axes]), len(wanted)
        )
    return beyond / counts.clip(1)


def _is_beyond(grid: Grid, points: Array) -> Array:
    """Mark the `points` (N, imaged axes) m that lie outside the grid."""
    low, high = grid.box[:, grid.axes]
    return np.asarray(((points < low) | (points > high)).any(axis=1))


def _offsets(grid: Grid, samples: int) -> Iterator[Array]:
    """Yield the offsets (3,) m from a voxel's centre to points that fill it evenly."""
    counts = np.where(np.isin(range(3), grid.axes), samples, 1)
    for index in np.ndindex(*counts):
        yield ((np.array(index) + 0.5) / counts - 0.5) * grid.spacing
