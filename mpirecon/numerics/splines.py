"""Reading a lattice of cubic B-spline coefficients along a trajectory."""

import numpy as np
from scipy import sparse

from mpirecon.arrays import Array


def spline_weights(positions: Array, shape: tuple[int, ...], dtype: type) -> sparse.csr_array:
    """The sparse (M, prod(shape)) matrix that evaluates a spline at `positions` (M, n).

    Positions are in lattice units, at least 1 and less than shape - 2 on each axis.
    """
    count = len(positions)
    weights: Array = np.ones((count, 1), dtype)
    columns: Array = np.zeros((count, 1), np.int32)
    for along, size in zip(positions.T, shape, strict=True):
        cell = np.clip(np.floor(along), 1, size - 3).astype(np.int32)
        t = along - cell
        cubic = [(1 - t) ** 3, 4 - 3 * t**2 * (2 - t), 1 + 3 * t * (1 + t - t**2), t**3]
        factors = (np.stack(cubic, axis=1) / 6).astype(dtype)
        nodes = cell[:, None] + np.arange(-1, 3, dtype=np.int32)
        weights = (weights[:, :, None] * factors[:, None]).reshape(count, -1)
        columns = (columns[:, :, None] * size + nodes[:, None]).reshape(count, -1)
    starts = np.arange(count + 1, dtype=np.int32) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (count, np.prod(shape)))
