"""Products of cosines on the unit box, which diagonalise the Neumann Laplacian.

Each has a mean square of 1. Coefficients are (B, *modes) for a batch of B functions.
"""

from functools import reduce

import numpy as np

from mpirecon.arrays import Array
from mpirecon.numerics.operator import along_axes
from mpirecon.numerics.splines import SplineReading

EXACT_WORK = 2**26  # samples × modes up to which the exact sum is affordable
NODES_PER_MODE = 1.5  # of the spline's lattice, along each axis; see `SplineSampler`'s error


def cosine_matrix(positions: Array, modes: int) -> Array:
    """The first cosines at `positions` (M,) in [0, 1]: (M, modes)."""
    order = np.arange(modes)
    return np.cos(np.pi * np.outer(positions, order)) * np.where(order, np.sqrt(2), 1)


def product_matrix(positions: Array, modes: tuple[int, ...]) -> Array:
    """All products of cosines at `positions` (M, n): (M, prod(modes))."""
    products = np.ones((len(positions), 1))
    for along, count in zip(positions.T, modes, strict=True):
        products = products[:, :, None] * cosine_matrix(along, count)[:, None]
        products = products.reshape(len(positions), -1)
    return products


def laplacian_eigenvalues(modes: tuple[int, ...], lengths: Array) -> Array:
    """The eigenvalues, of shape `modes`, of the negative Laplacian on a box of `lengths`."""
    squares = [
        (np.pi * np.arange(n) / length) ** 2 for n, length in zip(modes, lengths, strict=True)
    ]
    return reduce(np.add.outer, squares)


class ExactSampler:
    """Evaluates the cosine series exactly at `positions` (M, n), an axis at a time."""

    def __init__(self, positions: Array, modes: tuple[int, ...]) -> None:
        self._modes = modes
        self._others = product_matrix(positions[:, :-1], modes[:-1]).T.copy()
        self._last = cosine_matrix(positions[:, -1], modes[-1]).T.copy()

    def forward(self, coefficients: Array) -> Array:
        partial = coefficients.reshape(-1, self._modes[-1]) @ self._last
        return np.einsum("bim,im->bm", partial.reshape(-1, *self._others.shape), self._others)

    def adjoint(self, values: Array) -> Array:
        spread = (values[:, None] * self._others).reshape(-1, values.shape[1])
        return (spread @ self._last.T).reshape(-1, *self._modes)


class SplineSampler:
    """Evaluates the series by a cubic spline; the lower third of the modes is good to 0.1 %."""

    def __init__(self, positions: Array, modes: tuple[int, ...], threads: int = 1) -> None:
        cells = np.ceil(NODES_PER_MODE * np.array(modes)).astype(int)
        self._to_nodes = []
        for count, n in zip(cells, modes, strict=True):
            spline_response = (2 + np.cos(np.pi * np.arange(n) / count)) / 3
            self._to_nodes.append(
                cosine_matrix(np.arange(-1, count + 2) / count, n) / spline_response
            )
        self._nodes = tuple(cells + 3)
        self._reading = SplineReading(positions * cells + 1, self._nodes, np.float64, threads)

    def forward(self, coefficients: Array) -> Array:
        lattice = along_axes(self._to_nodes, coefficients).reshape(len(coefficients), -1)
        return self._reading.forward(lattice)

    def adjoint(self, values: Array) -> Array:
        lattice = self._reading.adjoint(values).reshape(-1, *self._nodes)
        return along_axes([matrix.T for matrix in self._to_nodes], lattice)


def sampler(positions: Array, modes: tuple[int, ...], threads: int) -> ExactSampler | SplineSampler:
    """Its `forward` maps coefficients (B, *modes) to the values (B, M) at `positions` (M, n)."""
    if len(positions) * np.prod(modes) <= (EXACT_WORK if len(modes) < 3 else EXACT_WORK / 16):
        return ExactSampler(positions, modes)
    return SplineSampler(positions, modes, threads)
