"""Models that are no convolution: the spectra of point samples, interpolated over a lattice."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import groupby

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.models.model import Model
from mpirecon.numerics.lattice import Lattice
from mpirecon.numerics.low_rank import Factors
from mpirecon.numerics.operator import Matrix, Operator, RowStack, along_axes, as_complex, as_real
from mpirecon.physics.grid import Grid

SMALLEST_WEIGHT = 1e-4  # of the largest singular value along an axis; near the tables' own accuracy


@dataclass(frozen=True, eq=False)
class Table:
    """The spectra of point samples on a lattice.

    values: complex64 (N, R), one patch's rows for a unit moment at each node.
    """

    lattice: Lattice
    values: Array


class TableModel(Model):
    """spectrum = Σ_nodes table[node] · ∫ ρ(x) · spline_node(x) dx, patch by patch."""

    tolerance, precision = 3e-5, np.float32
    is_transient = False  # whether it serves one scan alone, so that its factors are not cached
    is_separable = True

    @property
    @abstractmethod
    def tables(self) -> Sequence[Table]:
        """The table of each patch. Patches that only differ by a shift share their values."""

    def operator(self, grid: Grid, dtype: type = np.float64, threads: int = 1) -> Operator:
        parts = []
        for _, group in groupby(self.tables, lambda table: id(table.values)):
            tables = list(group)
            amounts = RowStack([table.lattice.gathering(grid, dtype) for table in tables])
            values: Array = as_real(tables[0].values).astype(dtype, copy=False)
            parts.append(Matrix(values, len(tables)) @ amounts)
        return RowStack(parts)

    def factors(self, grid: Grid, context: Context) -> Factors:
        """Factorise the operator. A transient model of one patch takes its lattice as the basis."""
        if self.sequence.patches > 1 or not self.is_transient:
            return super().factors(grid, context)
        (table,) = self.tables
        bases, parts = [], []
        for matrix in table.lattice.gathering_matrices(grid):
            left, strengths, right = linalg.svd(matrix, full_matrices=False)
            kept = strengths > SMALLEST_WEIGHT * strengths[0]
            bases.append(right[kept])
            parts.append((left[:, kept] * strengths[kept]).T)
        values = as_real(table.values).T.reshape(-1, *table.lattice.shape)
        return Factors(reduce(np.kron, bases), along_axes(parts, values).reshape(len(values), -1).T)

    def columns(self, grid: Grid, wanted: Array, threads: int = 1) -> Array:
        parts = [
            table.lattice.on(grid, table.values[:, chosen[own]])
            for table, own, chosen in zip(self.tables, self.bins, wanted, strict=True)
        ]
        return np.hstack(parts)

    def on_lattice(self, lattice: Lattice, wanted: Array) -> Array:
        parts = []
        for patch in np.flatnonzero(wanted.any(axis=(1, 2))).tolist():
            table, chosen = self.tables[patch], wanted[patch][self.bins[patch]]
            splines = [table.lattice.along(*each) for each in enumerate(lattice.nodes)]
            rows = as_real(table.values[:, chosen]).T.reshape(-1, *table.lattice.shape)
            rows = along_axes([each.astype(np.float32) for each in splines], rows)
            parts.append(rows.reshape(len(rows), -1).T)
        return as_complex(np.ascontiguousarray(np.hstack(parts)))

    def mode_spectra(self, grid: Grid, modes: Sequence[Array], wanted: Array) -> Array:
        parts = []
        for table, own, chosen in zip(self.tables, self.bins, wanted, strict=True):
            if chosen.any():
                values = as_real(table.values.compress(chosen[own], axis=1))
                amounts = table.lattice.gathering(grid, np.float32).matrices
                for axis, (profiles, amount) in enumerate(zip(modes, amounts, strict=True)):
                    done = int(np.prod([len(earlier) for earlier in modes[:axis]]))
                    values = (profiles @ amount.T) @ values.reshape(done, len(amount), -1)
                parts.append(values.reshape(-1, 2 * chosen.sum()))
        return as_complex(np.hstack(parts))

    def point_spectra(self, points: Array, wanted: Array, threads: int = 1) -> Array:
        parts = [
            table.lattice.weights(points).astype(np.float32) @ as_real(table.values[:, chosen[own]])
            for table, own, chosen in zip(self.tables, self.bins, wanted, strict=True)
            if chosen.any()
        ]
        return as_complex(np.hstack(parts))


class BlendModel(TableModel):
    """Σ share · model, of models that differ only in their tracer."""

    is_transient = True

    def __init__(self, models: Sequence[TableModel], shares: Sequence[float]) -> None:
        super().__init__(models[0].sequence, models[0].channels, models[0].resolution)
        self._parts = [pair for pair in zip(shares, models, strict=True) if pair[0]]
        self._first = models[0]

    @property
    def bins(self) -> Array:
        return self._first.bins

    def identity(self) -> list[object]:
        return [[share, model.identity()] for share, model in self._parts]

    @cached_property
    def tables(self) -> list[Table]:
        first, blends = self._first.tables, dict[int, Array]()
        for patch, table in enumerate(first):
            if id(table.values) not in blends:
                parts = (share * model.tables[patch].values for share, model in self._parts)
                blends[id(table.values)] = np.asarray(sum(parts))
        return [Table(table.lattice, blends[id(table.values)]) for table in first]
