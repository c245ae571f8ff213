"""Models that are no convolution: the spectra of point samples, interpolated over a lattice."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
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
        return self.on_lattice(Lattice(tuple(map(grid.coordinates, range(3)))), wanted)

    def on_lattice(self, lattice: Lattice, wanted: Array) -> Array:
        return self._along_axes(lambda own: map(own.along, range(3), lattice.nodes), wanted)

    def mode_spectra(self, grid: Grid, modes: Sequence[Array], wanted: Array) -> Array:
        def weights(own: Lattice) -> list[Array]:
            pairs = zip(modes, own.gathering_matrices(grid), strict=True)
            return [profiles @ amounts.T for profiles, amounts in pairs]

        return self._along_axes(weights, wanted)

    def point_spectra(self, points: Array, wanted: Array, threads: int = 1) -> Array:
        parts = [own.weights(points).astype(np.float32) @ v for own, v in self._selected(wanted)]
        return as_complex(np.hstack(parts))

    def _along_axes(self, weights: Callable[[Lattice], Iterable[Array]], wanted: Array) -> Array:
        """Apply a lattice's `weights` (n, nodes) along x, y and z: complex64 (nx · ny · nz, W)."""
        parts = []
        for lattice, values in self._selected(wanted):
            done = 1
            for matrix in weights(lattice):
                values = matrix.astype(np.float32) @ values.reshape(done, matrix.shape[1], -1)
                done *= len(matrix)
            parts.append(values.reshape(done, -1))
        return as_complex(np.hstack(parts))

    def _selected(self, wanted: Array) -> Iterator[tuple[Lattice, Array]]:
        """Yield the lattice of each patch that has `wanted` rows, and those rows `as_real`."""
        for table, own, chosen in zip(self.tables, self.bins, wanted, strict=True):
            if chosen.any():
                yield table.lattice, as_real(table.values.compress(chosen[own], axis=1))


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
        def blend(patch: int, _: Table) -> Array:
            return np.asarray(sum(s * model.tables[patch].values for s, model in self._parts))

        tables = self._first.tables
        blends, owners = once_for_each(blend, tables)
        return [Table(table.lattice, blends[n]) for table, n in zip(tables, owners, strict=True)]


def once_for_each(
    compute: Callable[[int, Table], Array], tables: Sequence[Table]
) -> tuple[dict[int, Array], list[int]]:
    """Call `compute` for the first patch of those that share their values.

    Returns the results by that patch, and for every patch the first that has its values.
    """
    identities = [id(table.values) for table in tables]
    owners = [identities.index(own) for own in identities]
    return {patch: compute(patch, tables[patch]) for patch in set(owners)}, owners
