"""Reading a lattice of cubic B-spline coefficients along a trajectory."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from mpirecon.arrays import Array

THREADED_ENTRIES = 10**6  # smaller matrices are done before a thread has started


class SplineReading:
    """Evaluates splines on a lattice of `shape` at `positions` (M, n), as `_weights` takes them."""

    def __init__(self, positions: Array, shape: tuple[int, ...], dtype: type, threads: int) -> None:
        self._matrix = _weights(positions, shape, dtype)
        self._threads = threads if self._matrix.nnz > THREADED_ENTRIES else 1

    def forward(self, lattices: Array) -> Array:
        """(B, nodes) to (B, M)."""
        return self._apply(self._matrix, lattices)

    def adjoint(self, values: Array) -> Array:
        return self._apply(self._matrix.T, values)

    def _apply(self, matrix: sparse.sparray, rows: Array) -> Array:
        if self._threads == 1:
            return np.stack([matrix @ row for row in rows])
        with ThreadPoolExecutor(self._threads) as pool:
            return np.stack(list(pool.map(matrix.dot, rows)))


def _weights(positions: Array, shape: tuple[int, ...], dtype: type) -> sparse.csr_array:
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
