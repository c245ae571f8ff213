"""A particle model's table, corrected by the residual that a calibration has measured.

A fault that the fit has no parameter for, such as a coil that is not uniform, changes each row by
a factor and a displacement that vary slowly. So the features of a row are its own table and that
table's slopes, each times a few cosines of the static field.
"""

import itertools
from functools import cached_property

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Arrays
from mpirecon.data.tracer_calibration import Remainder
from mpirecon.models.mixture import MixtureModel
from mpirecon.models.table import Table, TableModel, once_for_each
from mpirecon.physics.sequence import ScanSequence

# The cosines' highest total order, by the number of image axes. This keeps them to 5 or 10 terms.
DEGREES = {1: 4, 2: 3, 3: 2}
REACH = 1.5  # drive amplitudes; the cosines stay constant beyond it, where little signal arises
SLOPE_STEP = 2e-4  # T of static field for a central difference; small beside H_sat, about 2 mT
SAME_DRIVE = 0.03  # of the amplitude, as for a system matrix
MOST_CACHED = 8_000_000  # entries, 64 MB; larger tables would push costlier ones out of the cache


class RemainderModel(TableModel):
    """The model `source` plus the remainder, in the patches that have the calibration's drive."""

    def __init__(self, source: MixtureModel, remainder: Remainder) -> None:
        super().__init__(source.sequence, source.channels, source.resolution)
        self._source, self._remainder = source, remainder

    @property
    def bins(self) -> Array:
        return self._source.bins

    def identity(self) -> list[object]:
        return [*self._source.identity(), self._remainder]

    @cached_property
    def tables(self) -> list[Table]:
        """From the cache, since warping and correcting a plane takes longer than its fit."""

        def correct() -> Arrays:
            values, owners = once_for_each(self._corrected, self._source.tables)
            return {"owners": np.array(owners)} | {str(n): own for n, own in values.items()}

        layout, key = self._source.layout, ["corrected tables", *self.identity()]
        is_small = np.prod(layout.lattices[0].shape) * self.bins.sum() <= MOST_CACHED
        found = layout.context.cache(key, correct) if is_small else correct()
        return list(map(Table, layout.lattices, [found[str(n)] for n in found["owners"]]))

    def _corrected(self, patch: int, table: Table) -> Array:
        remainder, sequence = self._remainder, self.sequence
        if not has_drive(sequence, patch, remainder.drive):
            return table.values
        theirs = (np.cumsum(remainder.bins).reshape(3, -1) * remainder.bins)[list(self.channels)]
        rows = theirs[self.bins[patch]] - 1
        weights = (remainder.weights[rows] * (rows >= 0)[:, None]).astype(np.complex64)
        fields = static_fields(sequence, patch, table.lattice.points())
        basis = cosines(fields).astype(np.float32)
        near = bumps(fields, remainder.centres, remainder.width).astype(np.float32)
        values = table.values + _times(near, remainder.local[:, rows] * (rows >= 0))
        shares = np.split(weights, len(sequence.axes) + 1, axis=1)
        values += table.values * _times(basis, shares[0].T)
        for axis, share in zip(sequence.axes, shares[1:], strict=True):
            nodes, step = table.lattice.nodes[axis], slope_step(sequence, patch, axis)
            ahead, behind = (table.lattice.along(axis, nodes + s * step) for s in (1, -1))
            lines = table.values.reshape(int(np.prod(table.lattice.shape[:axis])), len(nodes), -1)
            slopes = _times((ahead - behind).astype(np.float32), lines).reshape(values.shape)
            values += slopes * _times(basis, share.T)
        return values


def has_drive(sequence: ScanSequence, patch: int, drive: Array) -> bool:
    own = drive_of(sequence, patch)
    return own.shape == drive.shape and abs(own - drive).max() <= SAME_DRIVE * sequence.amplitude


def drive_of(sequence: ScanSequence, patch: int) -> Array:
    """Return a patch's drive field without its offset, (V, 3) T."""
    return sequence.field[patch] - sequence.field[patch].mean(axis=0)


def static_fields(sequence: ScanSequence, patch: int, points: Array) -> Array:
    """Return the static field (N, A image axes) at `points` (N, 3) m, in drive amplitudes."""
    fields = sequence.selection_field(points, patch)[0][:, 0] + sequence.field[patch].mean(axis=0)
    return fields[:, list(sequence.axes)] / sequence.amplitude


def slope_step(sequence: ScanSequence, patch: int, axis: int) -> float:
    """Convert SLOPE_STEP to a distance in m along `axis`, signed so that the field grows."""
    return SLOPE_STEP / float(sequence.gradient_of(patch)[axis, axis] or 1)


def cosine_orders(axes: int) -> Array:
    """List the orders (Q, axes) of the cosine basis along each axis."""
    orders = np.array([*itertools.product(range(DEGREES[axes] + 1), repeat=axes)])
    return orders[orders.sum(axis=1) <= DEGREES[axes]]


def cosines(fields: Array) -> Array:
    """Evaluate the cosine basis (N, Q) at `static_fields` (N, A)."""
    angles = np.pi / 2 * ((fields / REACH).clip(-1, 1) + 1)
    return np.cos(angles[:, None] * cosine_orders(fields.shape[1])).prod(axis=2)


def bumps(fields: Array, centres: Array, width: float) -> Array:
    """Evaluate Gaussian radial basis functions (N, M) about `centres` (M, A) at `fields` (N, A)."""
    squares = np.sum(fields**2, 1)[:, None] + np.sum(centres**2, 1) - 2 * fields @ centres.T
    return np.exp(-0.5 * np.minimum(squares / width**2, 60))


def _times(real: Array, values: Array) -> Array:
    """real @ values, without making `real` complex."""
    return (real @ np.ascontiguousarray(values, np.complex64).view(np.float32)).view(np.complex64)
