"""Fitting data with point sources that are not negative.

A free image fits nearly any tracer. One that is not negative does not: with a kernel that is too
wide it would need negative lobes. This is what lets a scan tell of its own tracer.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpirecon.arrays import Array
from mpirecon.calibration.objects.folded_table import FoldedTable
from mpirecon.numerics.lattice import Lattice
from mpirecon.numerics.operator import along_axes
from mpirecon.numerics.quadratic import descend_positive

SOURCES_PER_STEP = 2  # of the lattice: sources must lie closer than a kernel's width
TOLERANCE = 2e-4  # of χ²: a round that gains less ends the search
MOST_ROUNDS = 40
MERGING = 1.5  # steps between sources, over which they merge into an image


@dataclass(frozen=True, eq=False)
class Sources:
    """chosen: (S,) indices of positions. amounts: (S,).

    columns: (S, rows), what each gives at an amount of 1. residual: (rows,), data minus fit.
    """

    chosen: Array
    amounts: Array
    columns: Array
    residual: Array
    cost: float  # χ² and the price of the amounts


class PositiveFit:
    """Non-negative least squares at positions between the nodes of `lattice`, by a working set."""

    def __init__(self, lattice: Lattice, box: Array) -> None:
        """Sources stay within `box` (2, 3) m."""
        self._nodes = lattice.shape
        steps = [np.linspace(0, n - 1, SOURCES_PER_STEP * (n - 1) + 1) for n in lattice.shape]
        positions = [
            np.interp(at, range(len(x)), x) for at, x in zip(steps, lattice.nodes, strict=True)
        ]
        self.positions = Lattice(
            tuple(
                x[(x >= low) & (x <= high)] if len(x) > 1 else x
                for x, low, high in zip(positions, *box, strict=True)
            )
        )
        self._splines = [
            lattice.along(axis, along).astype(np.float32)
            for axis, along in enumerate(self.positions.nodes)
        ]

    def __call__(
        self,
        table: FoldedTable,
        data: Array,
        price: float,
        start: Sources | None = None,
        allowed: Array | bool = True,
    ) -> Sources:
        """`data`: (rows,). `price` is that of a unit amount, in χ².

        `allowed` marks the `positions` at which the search may add sources.
        """
        norms = np.exp(self._between(np.log(table.norms + 1e-4 * table.norms.max())))
        chosen, amounts = (
            (start.chosen, start.amounts) if start else (np.empty(0, int), np.empty(0))
        )
        columns = table.forward(self._weights(chosen)).astype(float)
        gram, cost = columns @ columns.T, np.inf
        for _ in range(MOST_ROUNDS):
            amounts = descend_positive(gram, columns @ data - price / 2, amounts)
            kept = amounts > 0
            chosen, amounts, columns = chosen[kept], amounts[kept], columns[kept]
            residual, before = data - amounts @ columns, cost
            cost = float(residual @ residual + price * amounts.sum())
            found = Sources(chosen, amounts, columns, residual, cost)
            if before - cost <= TOLERANCE * cost:
                break
            pull = (self._between(table.adjoint(residual[None])) - price / 2) / norms * allowed
            pull.flat[chosen] = 0
            added = np.flatnonzero((pull > 0) & (pull == ndimage.maximum_filter(pull, 3)))
            new = table.forward(self._weights(added)).astype(float)
            cross = new @ columns.T
            gram = np.block([[gram[np.ix_(kept, kept)], cross.T], [cross, new @ new.T]])
            chosen, columns = np.r_[chosen, added], np.vstack([columns, new])
            amounts = np.r_[amounts, np.zeros(len(added))]
        return found

    def on_positions(self, sources: Sources) -> Array:
        """The sources' amounts as an image of the shape of `positions`."""
        size = int(np.prod(self.positions.shape))
        return np.bincount(sources.chosen, sources.amounts, size).reshape(self.positions.shape)

    def smoothed(self, sources: Sources) -> Array:
        """Likewise, with neighbouring sources merged."""
        return np.asarray(ndimage.gaussian_filter(self.on_positions(sources), MERGING))

    def on_nodes(self, sources: Sources) -> Array:
        """The amounts, float32 (N,), that give the sources' signal from the lattice's nodes."""
        image = self.on_positions(sources).astype(np.float32)
        return along_axes([splines.T for splines in self._splines], image[None]).ravel()

    def _between(self, values: Array) -> Array:
        return along_axes(self._splines, values.reshape(1, *self._nodes))[0]

    def _weights(self, chosen: Array) -> Array:
        indices = np.unravel_index(chosen, self.positions.shape)
        x, y, z = (splines[at] for splines, at in zip(self._splines, indices, strict=True))
        products = x[:, :, None, None] * (y[:, :, None] * z[:, None])[:, None]
        return products.reshape(len(chosen), int(np.prod(self._nodes)))
