"""The Radon transform about one axis of a grid, as a sparse matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpirecon.arrays import Array
from mpirecon.numerics.operator import Operator
from mpirecon.physics.grid import Grid

NEIGHBOURS = np.arange(-1, 3)  # the four marks of cubic Lagrange interpolation
PARTS = np.polynomial.legendre.leggauss(3)  # Gauss nodes and weights over a voxel, on each axis


@dataclass(frozen=True)
class Ruler:
    """A projection's detector bins: `count` marks, `step` m apart from `first` on."""

    first: float
    step: float
    count: int

    @property
    def marks(self) -> Array:
        return self.first + self.step * np.arange(self.count)

    def interpolation(self, places: Array, shares: Array) -> sparse.csr_array:
        """(M, count): from a function's values at the marks to its mean over each row of `places`.

        places: (M, S) m, with the weights `shares` (S,). It is cubic, and 0 beyond the marks.
        """
        cell, t = np.divmod((places - self.first) / self.step, 1)
        lagrange = [
            np.prod([(t - other) / (own - other) for other in NEIGHBOURS if other != own], axis=0)
            for own in NEIGHBOURS
        ]
        columns = cell.astype(int) + NEIGHBOURS[:, None, None]
        rows = np.broadcast_to(np.arange(len(places))[:, None], columns.shape)
        inside = (columns >= 0) & (columns < self.count)
        entries = (lagrange * shares)[inside], (rows[inside], columns[inside])
        return sparse.csr_array(entries, shape=(len(places), self.count))


class Projection(Operator):
    """From an image to the amounts (A, marks, slices) that lie at each mark across A directions.

    across: (A, 3) unit vectors with no part along the `pivot` axis, whose voxels are the slices.
    origins: (A,) m, where each has the ruler's 0.
    """

    def __init__(
        self, grid: Grid, pivot: int, across: Array, origins: Array, ruler: Ruler, dtype: type
    ) -> None:
        self.shape, self._size, self._pivot = grid.shape, tuple(grid.size.tolist()), pivot
        self.rows = len(across) * ruler.count * self._size[pivot]
        plane = [axis for axis in range(3) if axis != pivot]
        rules = [PARTS if axis in grid.axes else (np.zeros(1), np.full(1, 2)) for axis in plane]
        centres = _pairs([grid.coordinates(axis) for axis in plane])
        places = centres[:, None] + _pairs([x for x, _ in rules]) * grid.spacing[plane] / 2
        shares = _pairs([weights for _, weights in rules]).prod(axis=1) / 4 * grid.voxel_volume
        blocks = [
            ruler.interpolation(places @ direction[plane] - origin, shares).astype(dtype).T
            for direction, origin in zip(across, origins, strict=True)
        ]
        self._matrix = sparse.vstack(blocks, format="csr")

    def _forward(self, images: Array) -> Array:
        volumes = np.moveaxis(images.reshape(-1, *self._size), (0, 1 + self._pivot), (2, 3))
        columns = volumes.reshape(self._matrix.shape[1], -1).astype(self._matrix.dtype, copy=False)
        amounts = (self._matrix @ columns).reshape(self._matrix.shape[0], len(images), -1)
        return amounts.swapaxes(0, 1).reshape(len(images), -1)

    def _adjoint(self, data: Array) -> Array:
        amounts = data.reshape(len(data), self._matrix.shape[0], -1).swapaxes(0, 1)
        columns = amounts.reshape(len(amounts), -1).astype(self._matrix.dtype, copy=False)
        plane = np.delete(self._size, self._pivot)
        volumes = (self._matrix.T @ columns).reshape(*plane, len(data), -1)
        return np.moveaxis(volumes, (2, 3), (0, 1 + self._pivot)).reshape(-1, *self.shape)


class Sparse(Operator):
    """x to `matrix` @ x."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix, self.rows, self.shape = matrix, matrix.shape[0], matrix.shape[1:]

    def _forward(self, images: Array) -> Array:
        return np.ascontiguousarray((self._matrix @ images.T.astype(self._matrix.dtype)).T)

    def _adjoint(self, data: Array) -> Array:
        return np.ascontiguousarray((self._matrix.T @ data.T.astype(self._matrix.dtype)).T)


def _pairs(values: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*values, indexing="ij"), axis=-1).reshape(-1, 2)
