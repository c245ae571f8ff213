"""Resampling one table for patches with other gradients, or for a field that is not linear.

A sample's spectrum depends on its position only through the static field there. A patch thus sees
at x what the table holds at the position that has the same field.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.measured_rows import MeasuredRows
from mpirecon.models.table import Table
from mpirecon.numerics.lattice import DEGREE, Lattice
from mpirecon.numerics.operator import as_complex, as_real
from mpirecon.physics.sequence import ScanSequence

ON_NODE = 1e-9  # m: a table that is read this near to its own nodes needs no interpolation


@dataclass(frozen=True, eq=False)
class Warp:
    """Resamples a table on `source` to `lattice`, whose N nodes match `positions` (N, 3) m.

    Along an axis with one node the table is taken as constant.
    """

    source: Lattice
    lattice: Lattice
    positions: Array

    @classmethod
    def of(
        cls, source: Lattice, matching: Callable[[Array], Array], centre: Array, scale: Array
    ) -> "Warp":
        """Build the warp for `matching`, which maps positions (N, 3) m to those of the source.

        Around `centre` (3,) m it stretches them by about `scale` (3,), so the new nodes are that
        much closer.
        """
        middle, is_flat = matching(centre[None])[0], np.array(source.shape) == 1
        scale = np.where(is_flat, 1, scale)
        parts = zip(source.nodes, middle, scale, centre, strict=True)
        nodes = tuple(np.sort((along - m) / s + c) for along, m, s, c in parts)
        lattice = Lattice(nodes, tuple((source.extent / abs(scale)).tolist()))
        return cls(source, lattice, matching(lattice.points()))

    def __call__(self, values: Array) -> Array:
        """Resample complex64 `values` (N, R). The array itself is returned if no node moves."""
        axes = np.flatnonzero(np.array(self.source.shape) > 1)
        if abs(self.positions - self.source.points())[:, axes].max() < ON_NODE:
            return values
        from scipy import interpolate  # slow to import, and few scans need it

        coefficients, knots, degrees, indices = as_real(values), [], [], []
        for axis in axes:
            # The spline is in the nodes' index, since the steps grow towards the edge.
            nodes = self.source.nodes[axis]
            index = np.arange(len(nodes))
            basis = interpolate.make_interp_spline(
                index, np.eye(len(index)), min(DEGREE, index[-1])
            )
            lines = coefficients.reshape(int(np.prod(self.source.shape[:axis])), len(nodes), -1)
            coefficients = basis.c.astype(np.float32) @ lines
            inside = self.positions[:, axis].clip(nodes[0], nodes[-1])
            indices.append(interpolate.PchipInterpolator(nodes, index)(inside).clip(0, index[-1]))
            knots.append(basis.t)
            degrees.append(basis.k)
        weights = interpolate.NdBSpline.design_matrix(np.stack(indices, 1), tuple(knots), degrees)
        rows = coefficients.reshape(len(values), -1)[: weights.shape[1]]
        return as_complex(weights.astype(np.float32) @ rows)


def simulated_warp(sequence: ScanSequence, patch: int, source: Lattice) -> Warp:
    """Build the warp to a patch's true field from its table in `sequence.uniform`."""
    centre = sequence.true_positions(sequence.patch_boxes[patch].mean(axis=0)[None])[0]
    scale = np.linalg.solve(sequence.gradient, sequence.gradient_of(patch)).diagonal()
    return Warp.of(source, lambda points: sequence.uniform_positions(points, patch), centre, scale)


def measured_tables(sequence: ScanSequence, source: Lattice, rows: MeasuredRows) -> list[Table]:
    """Shift or warp a system matrix on `source` to each patch of the scan."""
    tables = []
    for patch, (own, shift) in enumerate(zip(rows.patches, rows.shifts, strict=True)):
        scale = 1.0 if rows.scales is None else float(rows.scales[patch])
        if sequence.distortion is None and scale == 1:
            tables.append(Table(source.shifted(shift), own.values))
        else:
            warp = _measured_warp(sequence, patch, source, shift, scale)
            tables.append(Table(warp.lattice, warp(own.values)))
    return tables


def _measured_warp(
    sequence: ScanSequence, patch: int, source: Lattice, shift: Array, scale: float
) -> Warp:
    """Build the warp of a system matrix from the same scanner, which has the same distortion.

    By their gradients, the patch lies `shift` (3,) m from the calibration's, and is `scale` times
    as steep.
    """
    nominal = sequence.positions[patch].mean(axis=0)

    def matching(points: Array) -> Array:
        apparent = nominal - shift + scale * (sequence.apparent_positions(points) - nominal)
        return sequence.true_positions(apparent)

    return Warp.of(source, matching, sequence.true_positions(nominal[None])[0], np.full(3, scale))
