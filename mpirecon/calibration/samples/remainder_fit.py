"""What the physics leaves at the samples, interpolated between them by a Gaussian process.

Each row has a process of its own, whose variance is what the row has left above its noise. All
rows divide that variance alike among a smooth factor, a smooth displacement and local bumps, in
the proportions of greatest marginal likelihood. With many positions the bumps overlap, and the
result is the measured matrix with less noise.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from mpirecon.arrays import TINY, Array
from mpirecon.data.tracer_calibration import Remainder
from mpirecon.models import remainder as features
from mpirecon.models.table import Table, TableModel

WIDTHS = (7e-4, 1.2e-3, 2e-3)  # T of static field; a row's own detail is about that wide
# Logarithms: the factor's and the displacement's variance over the bumps', and the fall of a
# cosine's variance with each order. Few positions cannot tell them, and leave them at this prior.
PROPORTIONS, PROPORTION_SPREAD = np.array([-1.0, -1.0, 0.7]), 1.0
STUDIED_ROWS = 40  # from which the proportions are learnt; more only take longer
ROWS_AT_ONCE = 128  # which limits the memory


@dataclass(frozen=True, eq=False)
class Readings:
    """Coil signals of a unit moment in one patch of a model, in R of its rows.

    rows: bool (C, K). values: complex (M, R). noise: (R,). positions: (M, 3) m. size: (3,) m.
    """

    patch: int
    rows: Array
    values: Array
    noise: Array
    positions: Array
    size: Array


def fit_remainder(model: TableModel, readings: Readings) -> tuple[Remainder, Array]:
    """Also returns the error (M, R) of predicting each position from all the others."""
    sequence, patch = model.sequence, readings.patch
    table = model.tables[patch]
    table = Table(table.lattice, table.values[:, readings.rows[model.bins[patch]]])
    fields = features.static_fields(sequence, patch, readings.positions)
    carriers = _carriers(model, table, readings, readings.positions)
    low, high = sequence.patch_boxes[patch]
    probes = np.random.default_rng(0).uniform(low, high, (64, 3))
    sizes = np.sqrt(np.mean(abs(_carriers(model, table, readings, probes)) ** 2, axis=1)) + TINY
    left = (readings.values - carriers[0]) / readings.noise
    variance = _excess_variance(left)
    basis = features.cosines(fields)
    scaled = (carriers / sizes[:, None]).astype(np.complex64).transpose(2, 1, 0)

    def process(width: float) -> _Process:
        kernel = features.bumps(fields, fields, width / sequence.amplitude)
        return _Process(kernel, basis, features.cosine_orders(fields.shape[1]).sum(axis=1))

    telling = np.argsort(-variance)[: max(int((variance > 1).sum()), 1)]
    studied = telling[:: len(telling) // STUDIED_ROWS + 1]
    study = (scaled[studied], left.T[studied], variance[studied])
    found = {width: process(width).likeliest(*study) for width in WIDTHS}
    width = min(found, key=lambda width: found[width].fun)
    chosen = process(width)
    parts = [
        chosen.solve(found[width].x, scaled[rows], left.T[rows], variance[rows])
        for rows in np.array_split(np.arange(len(variance)), len(variance) // ROWS_AT_ONCE + 1)
    ]
    weights, local, missed = (np.concatenate(part) for part in zip(*parts, strict=True))
    weights *= (readings.noise / sizes).T.repeat(basis.shape[1], axis=1)
    error = np.sqrt((np.mean(abs(missed) ** 2, axis=1) - 1).clip(0)) * readings.noise / sizes[0]
    bins = np.zeros((3, readings.rows.shape[1]), bool)
    bins[list(model.channels)] = readings.rows
    remainder = Remainder(
        features.drive_of(sequence, patch),
        bins,
        weights.astype(np.complex64),
        fields,
        (local.T * readings.noise).astype(np.complex64),
        width / sequence.amplitude,
        error,
    )
    return remainder, missed.T * readings.noise


def _excess_variance(left: Array) -> Array:
    """(R,) of the whitened residual (M, R) above its noise; next to none if chance explains it.

    Over few positions many rows exceed their noise by chance, and fitting those would put that
    noise into the model. Noise alone takes about one of the R rows above the limit used here.
    """
    (count, rows), power = left.shape, np.mean(abs(left) ** 2, axis=0)
    by_chance = special.gammainccinv(count, 1 / rows) / count
    return np.where(power > by_chance, power - 1, 0).clip(1e-6)


def _carriers(model: TableModel, table: Table, readings: Readings, positions: Array) -> Array:
    """The table and its differences along the image axes, as means over a sample: (1 + A, M, R)."""
    lattice, result = table.lattice, []

    def at(points: Array) -> Array:
        x, y, z = (lattice.along(a, points[:, a], readings.size[a]) for a in range(3))
        weights = np.einsum("mx,my,mz->mxyz", x, y, z).reshape(len(points), -1).astype(np.float32)
        return (weights @ np.ascontiguousarray(table.values).view(np.float32)).view(np.complex64)

    for axis in model.sequence.axes:
        step = features.slope_step(model.sequence, readings.patch, axis) * np.eye(3)[axis]
        result.append(at(positions + step) - at(positions - step))
    return np.array([at(positions), *result], complex)


class _Process:
    """covariance = 1 + variance · (share₀ · kernel + Σ share · feature · featureᴴ), for each row.

    In the kernel's eigenvectors that is a diagonal plus a low rank. Arguments that run over rows
    are `carriers` (R, M, 1 + A), the whitened residual `left` (R, M) and its `variance` (R,).
    """

    def __init__(self, kernel: Array, basis: Array, orders: Array) -> None:
        values, self._vectors = linalg.eigh(kernel)
        self._values, self._basis, self._orders = values.clip(0), basis, orders

    def likeliest(self, carriers: Array, left: Array, variance: Array) -> Any:
        """SciPy's result, with the proportions as `x` and their cost as `fun`."""
        from scipy import optimize  # slow to import

        turned = self._turned(carriers, left)

        def cost(proportions: Array) -> float:
            diagonal, design, data, inner = self._whitened(proportions, *turned, variance)
            lower = np.linalg.cholesky(inner)
            explained = np.linalg.solve(lower, design.conj().mT @ data[..., None])
            volume = np.log(diagonal).sum() + 2 * np.log(abs(lower.diagonal(0, 1, 2))).sum()
            prior = np.sum((proportions - PROPORTIONS) ** 2) / (2 * PROPORTION_SPREAD**2)
            misfit = np.sum(abs(data) ** 2) - np.sum(abs(explained) ** 2)
            return float(volume + misfit + prior)

        options = {"maxfev": 40, "initial_simplex": PROPORTIONS + np.eye(4, 3)}
        return optimize.minimize(cost, PROPORTIONS, method="Nelder-Mead", options=options)

    def solve(
        self, proportions: Array, carriers: Array, left: Array, variance: Array
    ) -> tuple[Array, Array, Array]:
        """The features' weights (R, Q), the bumps' heights and the leave-one-out errors (R, M)."""
        turned = self._turned(carriers, left)
        diagonal, design, data, inner = self._whitened(proportions, *turned, variance)
        local, shares = self._shares(proportions, carriers.shape[2])
        half = np.linalg.solve(np.linalg.cholesky(inner), design.conj().mT)
        weights = np.linalg.solve(inner, design.conj().mT @ data[..., None])
        pull = ((data - (design @ weights)[..., 0]) / np.sqrt(diagonal)) @ self._vectors.T
        taken = abs((half / np.sqrt(diagonal)[:, None]) @ self._vectors.T) ** 2
        precision = (1 / diagonal) @ (self._vectors**2).T - taken.sum(axis=1)
        deviations = np.sqrt(np.outer(variance, shares))
        return weights[..., 0] * deviations, pull * local * variance[:, None], pull / precision

    def _turned(self, carriers: Array, left: Array) -> tuple[Array, Array]:
        design = np.ascontiguousarray(carriers[..., None] * self._basis[:, None]).reshape(
            *left.shape, -1
        )
        return (self._vectors.T @ design.view(float)).view(complex), left @ self._vectors

    def _shares(self, proportions: Array, carriers: int) -> tuple[float, Array]:
        """Of a row's variance: the bumps', and each feature's (Q,)."""
        cosine = np.exp(-proportions[2] * self._orders)
        cosine /= cosine @ np.mean(self._basis**2, axis=0)
        factor, displacement = np.exp(proportions[:2].clip(-12, 12))
        parts = np.r_[factor, [displacement / (carriers - 1)] * (carriers - 1)]
        total = 1 + parts.sum()
        return 1 / total, np.kron(parts, cosine) / total

    def _whitened(
        self, proportions: Array, design: Array, left: Array, variance: Array
    ) -> tuple[Array, Array, Array, Array]:
        local, shares = self._shares(proportions, design.shape[2] // len(self._orders))
        diagonal = 1 + local * np.outer(variance, self._values)
        design = design * (np.sqrt(variance[:, None] / diagonal)[..., None] * np.sqrt(shares))
        inner = design.conj().mT @ design + np.eye(len(shares))
        return diagonal, design, left / np.sqrt(diagonal), inner
