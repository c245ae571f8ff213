"""Receivers that also see each other's axes."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.models.composite import CompositeModel, Question
from mpirecon.models.model import Model
from mpirecon.numerics.low_rank import Factors
from mpirecon.numerics.operator import Operator
from mpirecon.numerics.projection import Sparse
from mpirecon.physics.grid import Grid


class CoupledModel(CompositeModel):
    """spectrum = coupling @ that of `source`, over the channels, for a real `coupling` (C, C).

    A row that the source leaves out is too weak to matter in another channel.
    """

    def __init__(self, source: Model, coupling: Array) -> None:
        super().__init__([source])
        self._source, self._coupling = source, coupling

    def identity(self) -> list[object]:
        return [*self._source.identity(), self._coupling]

    def operator(self, grid: Grid, dtype: type = np.float64, threads: int = 1) -> Operator:
        return self._on_rows(dtype) @ self._source.operator(grid, dtype, threads)

    def factors(self, grid: Grid, context: Context) -> Factors:
        factors = self._source.factors(grid, context)
        mixed = self._on_rows(factors.response.dtype.type).forward(factors.response)
        return replace(factors, response=mixed)

    def _combined(self, question: Question, wanted: Array) -> Array:
        needed, mixing = self._mixing(wanted)
        return np.ascontiguousarray((mixing @ question(self._source, needed).T).T)

    def _on_rows(self, dtype: type) -> Operator:
        return Sparse(sparse.kron(self._mixing(self.bins)[1], np.eye(2), "csr").astype(dtype))

    def _mixing(self, wanted: Array) -> tuple[Array, sparse.csr_array]:
        """The source's rows (P, C, K) that reach the W `wanted` ones, and the matrix (W, N)."""
        needed = self.bins & wanted.any(axis=1, keepdims=True)
        patch, channel, index = np.nonzero(wanted)
        numbers = (np.cumsum(needed).reshape(needed.shape) * needed)[patch, :, index]
        row, coil = np.nonzero(numbers)
        entries = (
            self._coupling[channel[row], coil].astype(np.float32),
            (row, numbers[row, coil] - 1),
        )
        return needed, sparse.csr_array(entries, (len(patch), int(needed.sum())))
