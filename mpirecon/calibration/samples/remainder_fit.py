"""What the physics leaves at the samples, interpolated between them by a Gaussian process.

Each row has a process of its own, whose variance is what the row has left above its noise. All
rows divide that variance alike among a smooth factor, a smooth displacement and local bumps.
With many positions the bumps overlap, and the
result is the measured matrix with less noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from mpirecon.arrays import TINY, Array
from mpirecon.data.tracer_calibration import Remainder
from mpirecon.models import remainder as features
from mpirecon.models.table import Table, TableModel

WIDTH = 2e-3  # T of static field, of a bump: about a kernel's width
LOCAL = 0.75  # the bumps' share of a row's variance; factor and displacement halve the rest
ROWS_AT_ONCE = 128  # which limits the memory


@dataclass(frozen=True, eq=False)
class Readings:
    """Coil signals of a unit moment in the first patch of a model, in R of its rows.

    rows: bool (C, K). values: complex (M, R). noise: (R,). positions: (M, 3) m. size: (3,) m.
    """

    rows: Array
    values: Array
    noise: Array
    positions: Array
    size: Array


def fit_remainder(model: TableModel, readings: Readings) -> tuple[Remainder, Array]:
    """Also returns the error (M, R) of predicting each position from all the others."""
    sequence, table = model.sequence, model.tables[0]
    table = Table(table.lattice, table.values[:, readings.rows[model.bins[0]]])
    fields = features.static_fields(sequence, 0, readings.positions)
    carriers = _carriers(model, table, readings, readings.positions)
    low, high = sequence.patch_boxes[0]
    probes = np.random.default_rng(0).uniform(low, high, (64, 3))
    sizes = np.sqrt(np.mean(abs(_carriers(model, table, readings, probes)) ** 2, axis=1)) + TINY
    left = (readings.values - carriers[0]) / readings.noise
    variance = _excess_variance(left)
    scaled, width = (carriers / sizes[:, None]).transpose(2, 1, 0), WIDTH / sequence.amplitude
    basis, kernel = features.cosines(fields), linalg.eigh(features.bumps(fields, fields, width))
    # A cosine's variance halves with each order.
    cosine = 2.0 ** -features.cosine_orders(fields.shape[1]).sum(axis=1)
    cosine *= (1 - LOCAL) / 2 / (cosine @ np.mean(basis**2, axis=0))
    deviations = np.sqrt(np.kron([1] + [1 / len(sequence.axes)] * len(sequence.axes), cosine))
    parts = []
    for rows in np.array_split(np.arange(len(variance)), len(variance) // ROWS_AT_ONCE + 1):
        design = (scaled[rows, :, :, None] * basis[:, None]).reshape(len(rows), len(basis), -1)
        parts.append(_regress(kernel, design * deviations, left.T[rows], variance[rows]))
    weights, local, missed = (np.concatenate(part) for part in zip(*parts, strict=True))
    weights *= deviations * (readings.noise / sizes).T.repeat(basis.shape[1], axis=1)
    error = np.sqrt((np.mean(abs(missed) ** 2, axis=1) - 1).clip(0)) * readings.noise / sizes[0]
    bins = np.zeros((3, readings.rows.shape[1]), bool)
    bins[list(model.channels)] = readings.rows
    remainder = Remainder(
        features.drive_of(sequence, 0),
        bins,
        weights.astype(np.complex64),
        fields,
        (local.T * readings.noise).astype(np.complex64),
        width,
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
        step = features.slope_step(model.sequence, 0, axis) * np.eye(3)[axis]
        result.append(at(positions + step) - at(positions - step))
    return np.array([at(positions), *result], complex)


def _regress(
    kernel: tuple[Array, Array], design: Array, left: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """The features' weights (R, Q), the bumps' heights and the leave-one-out errors (R, M).

    Each row of `left` (R, M) has the covariance 1 + variance · (LOCAL · kernel + design · designᴴ),
    for its `variance` (R,) and `design` (R, M, Q). `kernel` is given by its eigenvalues and
    eigenvectors, in which that is a diagonal plus a low rank.
    """
    values, vectors = kernel
    roots = np.sqrt(1 + LOCAL * np.outer(variance, values.clip(0)))
    turned = (vectors.T @ np.ascontiguousarray(design).view(float)).view(complex)
    design, data = turned * (np.sqrt(variance)[:, None] / roots)[..., None], left @ vectors / roots
    inner = design.conj().mT @ design + np.eye(design.shape[2])
    half = np.linalg.solve(np.linalg.cholesky(inner), design.conj().mT)
    weights = np.linalg.solve(inner, design.conj().mT @ data[..., None])
    pull = ((data - (design @ weights)[..., 0]) / roots) @ vectors.T
    taken = abs((half / roots[:, None]) @ vectors.T) ** 2
    precision = roots**-2 @ (vectors**2).T - taken.sum(axis=1)
    variance = variance[:, None]
    return weights[..., 0] * np.sqrt(variance), pull * LOCAL * variance, pull / precision
