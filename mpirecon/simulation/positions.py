"""The sample positions of a simulated calibration."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.grid import Grid

REACH = 0.92  # of the field of view, so that a sample of the usual size stays inside
FIRST = np.array([0.77, 0.32, 0.64])  # in shares of that; off every plane of symmetry
# By dimension d, the positive root of x^(d+1) = x + 1.
GOLDEN_RATIOS = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.2207440846057596}


def lattice_positions(grid: Grid) -> Array:
    """The voxels' centres with x fastest, (voxels, 3) m."""
    return grid.points().reshape(*grid.size, 3).transpose(2, 1, 0, 3).reshape(-1, 3)


def spread_positions(grid: Grid, count: int) -> Array:
    """Spread positions (count, 3) m by a low-discrepancy sequence, which a larger count extends."""
    axes = list(grid.axes)
    steps = GOLDEN_RATIOS[len(axes)] ** -np.arange(1.0, len(axes) + 1)
    shares = (FIRST[: len(axes)] + np.outer(np.arange(count), steps)) % 1
    positions = np.tile(grid.centre, (count, 1))
    positions[:, axes] += (shares - 0.5) * REACH * grid.fov[axes]
    return positions
