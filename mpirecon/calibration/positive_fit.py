"""Fitting data with point sources that are not negative.

A free image fits nearly any tracer. One that is not negative does not: with a kernel that is too
wide it would need negative lobes. This is what lets a scan tell of its own tracer.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from mpirecon.arrays import Array
from mpirecon.numerics.lattice import Lattice
from mpirecon.numerics.operator import along_axes

SOURCES_PER_STEP = 2  # of the lattice: sources must lie closer than a kernel's width
# A high-pass hides an even layer of tracer, on which any image would be positive. So the amount
# that would give all the signal from one place costs this much χ².
PRICE = 8.0
RIDGE = 1e-11  # of a curvature's diagonal
MOST_ROUNDS = 30
SETTLED = 3e-4  # of χ²: a round that gains less is the last


@dataclass(frozen=True, eq=False)
class Sources:
    """chosen: (S,) indices of places. amounts: (S,). weights: (S, N) of each on the nodes.

    columns: (S, rows), what each gives at an amount of 1. residual: (rows,), data minus fit.
    """

    chosen: Array
    amounts: Array
    weights: Array
    columns: Array
    residual: Array
    cost: float  # χ² and the price of the amounts

    @property
    def misfit(self) -> float:
        """The residual over the noise."""
        return float(np.sqrt(2 * self.cost / len(self.residual)))


class PositiveFit:
    """Non-negative least squares over places between the nodes of `lattice`, by a working set."""

    def __init__(self, lattice: Lattice, box: Array) -> None:
        """Sources stay within `box` (2, 3) m."""
        self._nodes = lattice.shape
        steps = [np.linspace(0, n - 1, SOURCES_PER_STEP * (n - 1) + 1) for n in lattice.shape]
        places = [
            np.interp(at, range(len(x)), x) for at, x in zip(steps, lattice.nodes, strict=True)
        ]
        self.places = Lattice(
            tuple(
                x[(x >= low) & (x <= high)] if len(x) > 1 else x
                for x, low, high in zip(places, *box, strict=True)
            )
        )
        self._splines = [
            lattice.along(axis, along).astype(np.float32)
            for axis, along in enumerate(self.places.nodes)
        ]

    def __call__(
        self, table: Array, data: Array, start: Sources | None = None, price: float | None = None
    ) -> Sources:
        """`table`: float32 (N, rows), the data of a unit source at each node. `data`: (rows,).

        `price` is that of a unit amount, in χ².
        """
        norms = np.sqrt(np.einsum("nr,nr->n", table, table))
        price = price or PRICE * float(norms.max() / np.linalg.norm(data))
        norms = np.exp(self._between(np.log(norms + 1e-30)))
        chosen = np.empty(0, int) if start is None else start.chosen
        weights = self._weights(chosen)
        fit = _solved(chosen, weights, (weights @ table).astype(float), data, price)
        for _ in range(MOST_ROUNDS):
            pull = (self._between(table @ fit.residual.astype(np.float32)) - price / 2) / norms
            pull.flat[fit.chosen] = 0
            added = np.flatnonzero((pull > 0) & (pull == ndimage.maximum_filter(pull, 3)))
            weights = self._weights(added)
            before, fit = (
                fit,
                _solved(
                    np.r_[fit.chosen, added],
                    np.vstack([fit.weights, weights]),
                    np.vstack([fit.columns, weights @ table]),
                    data,
                    price,
                ),
            )
            if before.cost - fit.cost <= SETTLED * fit.cost:
                break
        return fit

    def _between(self, values: Array) -> Array:
        return along_axes(self._splines, values.reshape(1, *self._nodes))[0]

    def _weights(self, chosen: Array) -> Array:
        indices = np.unravel_index(chosen, self.places.shape)
        x, y, z = (splines[at] for splines, at in zip(self._splines, indices, strict=True))
        products = x[:, :, None, None] * (y[:, :, None] * z[:, None])[:, None]
        return products.reshape(len(chosen), int(np.prod(self._nodes)))


def _solved(chosen: Array, weights: Array, columns: Array, data: Array, price: float) -> Sources:
    amounts = least_positive(columns @ columns.T, columns @ data - price / 2)
    kept, residual = amounts > 0, data - amounts @ columns
    cost = float(residual @ residual + price * amounts.sum())
    return Sources(chosen[kept], amounts[kept], weights[kept], columns[kept], residual, cost)


def least_positive(curvature: Array, slope: Array) -> Array:
    """argmin xᵀ·curvature·x − 2·slopeᵀ·x over x ≥ 0."""
    if not len(slope):
        return slope
    scale = 1 / np.sqrt(abs(curvature.diagonal()) + 1e-300)
    scaled = curvature * np.outer(scale, scale) + RIDGE * np.eye(len(slope))
    upper, failed = linalg.lapack.dpotrf(scaled)
    if failed:  # rounding has made it indefinite, so take the nearest matrix that is not
        values, vectors = linalg.eigh(scaled)
        upper = linalg.qr(vectors.T * np.sqrt(values.clip(RIDGE))[:, None], mode="r")[0]
    target = linalg.solve_triangular(upper, slope * scale, trans="T", check_finite=False)
    from scipy import optimize  # slow to import, and a calibrated image needs none of it

    try:
        return optimize.nnls(upper, target, maxiter=30 * len(slope))[0] * scale
    except RuntimeError:  # the active set cycles
        return optimize.lsq_linear(upper, target, (0, np.inf)).x * scale


def sparse_approximation(
    columns: Array, target: Array, groups: Array, most: int, tolerance: float = 0.0
) -> tuple[Array, Array]:
    """Indices and positive weights of few `columns` (S, rows) that add up to about `target`.

    The least useful of the `groups` (S,) is dropped in turn, down to `most` of them, and further
    while the relative error stays within `tolerance`.
    """
    gram, pull, power = columns @ columns.T, columns @ target, target @ target

    def fit(chosen: Array) -> tuple[float, Array, Array]:
        weights = least_positive(gram[np.ix_(chosen, chosen)], pull[chosen])
        return power - weights @ pull[chosen], chosen[weights > 0], weights[weights > 0]

    best = fit(np.arange(len(columns)))
    while len(used := np.unique(groups[best[1]])) > 1:
        others = (np.flatnonzero(np.isin(groups, used[used != group])) for group in used)
        fewer = min(map(fit, others), key=lambda found: found[0])
        if len(used) <= most and fewer[0] > tolerance**2 * power:
            break
        best = fewer
    return best[1], best[2]
