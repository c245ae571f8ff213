"""Minimising quadratic forms, above all over entries that are not negative."""

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array

RIDGE = 1e-11  # of a curvature's diagonal
PROXIMITY = 1e-8  # likewise: it holds a descent near its start where sources are nearly alike


def inverse(matrix: Array) -> Array:
    """Of a symmetric matrix that is positive definite but for rounding."""
    if not len(matrix):
        return matrix
    scale = 1 / np.sqrt(abs(matrix.diagonal()) + 1e-300)
    scaled = matrix * np.outer(scale, scale)
    lower, failed = linalg.lapack.dpotrf(scaled, lower=True)
    if failed:
        values, vectors = linalg.eigh(scaled)
        return (vectors / values.clip(1e-12)) @ vectors.T * np.outer(scale, scale)
    half = linalg.lapack.dpotri(lower, lower=True)[0]
    return (half + np.tril(half, -1).T) * np.outer(scale, scale)


def descend_positive(curvature: Array, slope: Array, start: Array) -> Array:
    """From `start` ≥ 0 towards `least_positive`, by Lawson and Hanson's inner loop.

    It moves towards the minimum over the free entries, and holds each at 0 that gets there. One
    inverse serves throughout, corrected by a term of rank one for each entry held.
    """
    if not len(slope):
        return slope
    scale = 1 / np.sqrt(abs(curvature.diagonal()) + 1e-300)
    here, is_free = start / scale, np.ones(len(slope), bool)
    covariance = inverse(curvature * np.outer(scale, scale) + PROXIMITY * np.eye(len(slope)))
    goal, corrections = covariance @ (slope * scale + PROXIMITY * here), np.empty_like(covariance)
    for count in range(len(slope)):
        if not len(negative := np.flatnonzero(is_free & (goal < 0))):
            break
        reach = (here[negative] + 1e-200) / (here[negative] - goal[negative])
        held = negative[reach.argmin()]
        here = np.maximum(here + reach.min() * (goal - here), 0)
        row = covariance[held] - corrections[:count, held] @ corrections[:count]
        variance, is_free[held] = max(row[held], 1e-12), False
        goal, corrections[count] = goal - row * (goal[held] / variance), row / np.sqrt(variance)
    return goal * is_free * scale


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
