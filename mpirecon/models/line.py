"""The model of any tracer under a field-free line that turns in steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import sparse

from mpirecon.arrays import Array
from mpirecon.models.line_layout import LineLayout, TurnedTables
from mpirecon.models.model import Model
from mpirecon.models.table import TableModel
from mpirecon.numerics.operator import Matrix, Operator, RowStack, as_complex, as_real
from mpirecon.numerics.projection import Projection, Ruler, Sparse
from mpirecon.physics.cross_section import ACROSS, PIVOT
from mpirecon.physics.grid import Grid
from mpirecon.physics.particles import Tracer

MARKS_PER_STEP = 3  # of the lattice: between them, cubic interpolation is as good as its splines
BLOCK_WEIGHTS = 2**23  # points × nodes held at once


class LineModel(Model):
    """spectrum = turn(angle) · table · (the tracer's projection along the line), angle by angle."""

    tolerance, precision = TableModel.tolerance, TableModel.precision
    is_separable = True

    def __init__(self, layout: LineLayout, tracer: Tracer, by_species: bool = False) -> None:
        """`by_species` is as for `MixtureModel`."""
        field = tracer.material.saturation_field(tracer.diameter)
        super().__init__(layout.sequence, layout.channels, layout.sequence.kernel_width(field))
        self._layout, self._tracer, self._by_species = layout, tracer, by_species
        self._views, self._lattice = layout.views, layout.lattices[0]
        firsts = np.array([[x[0] for x in lattice.nodes] for lattice in layout.lattices])
        self._shifts = (firsts - firsts[0]).round(9)  # of each patch's lattice, (P, 3)

    @property
    def bins(self) -> Array:
        return self._layout.bins

    def identity(self) -> list[object]:
        return ["line", *self._layout.identity, self._tracer.identity()]

    def operator(self, grid: Grid, dtype: type = np.float64, threads: int = 1) -> Operator:
        """Build the operator.

        Patches that share a table and a height along the pivot are batched.
        """
        tables = self._tables

        def group_of(patch: int) -> tuple[float, int]:
            return self._shifts[patch, PIVOT], first_user[id(tables.own[patch])]

        patches = range(self.sequence.patches)
        first_user = {id(tables.own[patch]): patch for patch in reversed(patches)}
        order = sorted(patches, key=group_of)
        parts = [
            self._group_operator(grid, list(group), dtype) for _, group in groupby(order, group_of)
        ]
        turns = sparse.block_diag([tables.turn(patch) for patch in order], format="csr")
        patch_of_row = np.repeat(order, self.bins.sum(axis=(1, 2))[order])
        turns = turns[np.argsort(patch_of_row, kind="stable")]
        return Sparse(sparse.kron(turns, np.eye(2), format="csr").astype(dtype)) @ RowStack(parts)

    def point_spectra(self, points: Array, wanted: Array, threads: int = 1) -> Array:
        parts, size = [], BLOCK_WEIGHTS // int(np.prod(self._lattice.shape))
        for patch, values in self._selected_tables(wanted):
            positions = points @ self._views.frames[patch].T - self._shifts[patch]
            blocks = np.split(positions, range(size, len(positions), size))
            parts.append(np.vstack([self._weights(block) @ values for block in blocks]))
        return as_complex(np.hstack(parts))

    def mode_spectra(self, grid: Grid, modes: Sequence[Array], wanted: Array) -> Array:
        pivot, parts = self._views.pivot, []
        is_pivot = np.arange(3) == pivot
        size, fov = np.where(is_pivot, 1, grid.size), np.where(is_pivot, grid.spacing, grid.fov)
        one_slice = replace(grid, size=size, fov=fov)
        first, second = (profiles for axis, profiles in enumerate(modes) if axis != pivot)
        images = np.kron(first, second).reshape(-1, *one_slice.shape)
        for patch, values in self._selected_tables(wanted):
            amounts = self._gathering(one_slice, [patch], np.float32).forward(images)
            table = modes[pivot] @ self._sliced(grid, patch, values, np.float32)
            spectra = np.tensordot(amounts.reshape(len(first), len(second), -1), table, 1)
            parts.append(np.moveaxis(spectra, 2, pivot).reshape(-1, values.shape[1]))
        return as_complex(np.hstack(parts))

    def _selected_tables(self, wanted: Array) -> Iterator[tuple[int, Array]]:
        """Yield each patch that has `wanted` rows, and its table of those rows, `as_real`."""
        for patch in np.flatnonzero(wanted.any(axis=(1, 2))).tolist():
            turn = self._tables.turn(patch)[wanted[patch][self.bins[patch]]]
            yield patch, as_real(self._tables.own[patch] @ turn.T)

    @cached_property
    def _tables(self) -> TurnedTables:
        return self._layout.values(self._tracer, self._by_species)

    @cached_property
    def _splines(self) -> dict[int, tuple[Ruler, Array]]:
        """For each axis with several nodes, a fine ruler and the nodes' weights at its marks."""
        splines = {}
        for axis in self._views.section.axes:
            step = np.diff(self._lattice.nodes[axis]).min() / MARKS_PER_STEP
            low, high = self._lattice.box[:, axis]
            ruler = Ruler(low, step, int((high - low) / step) + 1)
            splines[axis] = ruler, self._lattice.along(axis, ruler.marks).astype(np.float32)
        return splines

    def _weights(self, positions: Array) -> Array:
        """Return the weights (M, N) on the first patch's nodes for `positions` (M, 3) m there."""
        weights = np.ones((len(positions), 1), np.float32)
        for axis, (ruler, splines) in self._splines.items():
            along = (
                ruler.interpolation(positions[:, [axis]], np.ones(1)).astype(np.float32) @ splines
            )
            weights = (weights[:, :, None] * along[:, None]).reshape(len(positions), -1)
        return weights

    def _group_operator(self, grid: Grid, patches: list[int], dtype: type) -> Operator:
        """Build the operator from an image to a group of patches' rows, in their own frames."""
        table = self._sliced(grid, patches[0], as_real(self._tables.own[patches[0]]), dtype)
        amounts = self._gathering(grid, patches, dtype)
        return Matrix(table.reshape(-1, table.shape[2]), len(patches)) @ amounts

    def _gathering(self, grid: Grid, patches: list[int], dtype: type) -> Operator:
        """Build the operator from an image to amounts (patches, nodes across, slices)."""
        ruler, splines = self._splines.get(ACROSS, (Ruler(0, np.inf, 1), np.ones((1, 1))))
        pivot, across = self._views.pivot, self._views.frames[patches, ACROSS]
        projection = Projection(grid, pivot, across, self._shifts[patches, ACROSS], ruler, dtype)
        return _Blockwise(splines.T.astype(dtype), len(patches), int(grid.size[pivot])) @ projection

    def _sliced(self, grid: Grid, patch: int, table: Array, dtype: type) -> Array:
        """Average a real `table` (N, rows) over each slice: (nodes across, slices, rows)."""
        pivot = self._views.pivot
        heights = grid.coordinates(pivot) - self._shifts[patch, PIVOT]
        slices = self._lattice.along(PIVOT, heights, grid.spacing[pivot] * (pivot in grid.axes))
        return slices.astype(dtype) @ table.reshape(-1, slices.shape[1], table.shape[1])


class _Blockwise(Operator):
    """Applies `matrix` along the middle axis of entries (blocks, inputs, slices)."""

    def __init__(self, matrix: Array, blocks: int, slices: int) -> None:
        self._matrix, self._slices = matrix, slices
        self.rows, self.shape = blocks * len(matrix) * slices, (blocks * matrix.shape[1] * slices,)

    def _forward(self, images: Array) -> Array:
        return self._product(self._matrix, images)

    def _adjoint(self, data: Array) -> Array:
        return self._product(self._matrix.T, data)

    def _product(self, matrix: Array, vectors: Array) -> Array:
        runs = vectors.reshape(-1, matrix.shape[1], self._slices)
        return np.tensordot(runs, matrix, (1, 1)).swapaxes(1, 2).reshape(len(vectors), -1)
