"""The amount in a region, as a weighted sum of a frame's data: forced photometry.

The data are d = a·U + n, for the cells' amounts a and white noise n. The amounts have the prior
covariance Γ, which is wide where the scene has tracer and 0 elsewhere. For a region with the
shares w of the cells, the weights h minimise the expected square of the error,

    |h|² + (U·h − w)ᵀ · Γ · (U·h − w),

on the condition that a template t of the region's tracer is counted in full: t·U·h = t·w. This is
universal kriging, and that minimum is the variance: the noise, and the leakage across the border.
A faint source may also lie elsewhere than the scene has it, which can raise the variance.
"""

from dataclasses import replace
from functools import cached_property, lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from mpirecon.arrays import Array
from mpirecon.data.condensed_scan import CondensedScan
from mpirecon.measuring.scene import EXIT, SceneFit, smoothed, sources_of

# Prior standard deviations: of a cell's amount over the smoothed scene's, and of a whole source's.
CELL_SPREAD, SOURCE_SPREAD = 2.0, 3.0
FALSE_FINDS = 0.05  # at most, in a whole scan: the chance that noise makes a region
MOST_ADDED = 16  # frames of a series whose tracer is added to the scene, which bounds the time


def significance(trials: float) -> float:
    """The standard deviations that noise reaches in any of so many trials, by Bonferroni's rule."""
    return -NormalDist().inv_cdf(FALSE_FINDS / trials)


class Weights(NamedTuple):
    """values: (R,). variance: of their result, if the region's own sources were not there.

    own_error: the relative deviation that those add, since their shape is not known exactly.
    """

    values: Array
    variance: float
    own_error: float


class Estimator:
    """sources: bool (K, cells), the cells of each of the scene's sources."""

    def __init__(self, scan: CondensedScan) -> None:
        self.scan, self._response = scan, scan.response
        self.sources = sources_of(scan.scene, scan.shape)
        self._spread = CELL_SPREAD * smoothed(scan.scene, scan.shape)
        self._parts = SOURCE_SPREAD * self.sources * scan.scene
        self._unit = 1 / abs(scan.response).max()  # an amount that suits single precision
        held = self._spread > 0
        signals = self._response[held] * self._spread[held, None]
        signals = np.vstack([signals, self._parts @ self._response])
        factor = linalg.cho_factor(signals.T @ signals + np.eye(signals.shape[1]))
        self._gains = linalg.cho_solve(factor, self._response.T).T

    @staticmethod
    @lru_cache(1)
    def of(scan: CondensedScan) -> "Estimator":
        """With a scene that also holds the tracer which only some frames of a series show."""
        estimator, fit, added = Estimator(scan), None, list[int]()
        while scan.data.count > 1 and len(added) < MOST_ADDED:
            surprises = np.concatenate([estimator.surprises(part) for part in scan.data.chunks()])
            surprises[added] = 0
            if surprises[worst := int(surprises.argmax())] < estimator.threshold:
                break
            fit = fit or SceneFit(estimator._response, scan.shape)
            scene = np.maximum(estimator.scan.scene, fit(scan.data.read(worst, worst + 1)[0]))
            estimator, added = Estimator(replace(scan, scene=scene)), [*added, worst]
        return estimator

    @property
    def threshold(self) -> float:
        """The standard deviations above which a source counts as found, in any cell and frame."""
        return significance(len(self._response) * self.scan.data.count)

    @cached_property
    def point_deviations(self) -> Array:
        """(cells,): of the amount of one more source in that cell; inf where nothing is seen."""
        with np.errstate(divide="ignore"):
            return np.vecdot(self._gains, self._response).clip(0) ** -0.5

    @cached_property
    def _maps(self) -> tuple[Array, Array]:
        scores = self._gains * np.nan_to_num(self.point_deviations, posinf=0)[:, None]
        return scores.T.astype(np.float32), (self._prior(self._gains.T) / self._unit).astype(
            np.float32
        )

    def surprises(self, data: Array) -> Array:
        """(F,): in standard deviations, the clearest source that each frame adds to the scene."""
        return (data @ self._maps[0]).max(axis=1)

    def amounts(self, data: Array) -> Array:
        """(F, cells): the likeliest amounts in the scene's cells, linear in the `data` (F, R)."""
        return (data @ self._maps[1]) * self._unit

    def weights(self, shares: Array) -> Weights:
        """For a region with these `shares` (cells,).

        The template is the scene within the region. Where that is no more than noise, it is a
        small source in the region's middle.
        """
        if (template := shares * self.scan.scene).any():
            weights = self._unbiased(shares, template)
            if template.sum() > EXIT * weights.variance**0.5:
                return weights
        shaped = shares.reshape(self.scan.shape)
        depths = [_depth(own >= own.max() / 2) * (own > 0) for own in shaped]
        return self._unbiased(shares, np.ravel(depths) ** 4)

    def significant(self, data: Array) -> Array:
        """Those of `sources` that exceed the `threshold` in any of the `data` (F, R)."""
        each = (self.weights(1.0 * cells) for cells in self.sources)
        scores = [(data @ one.values).max() / one.variance**0.5 for one in each]
        return self.sources[np.greater(scores, self.threshold)]

    def error_draws(self, count: int) -> Array:
        """(count, cells): seeded errors, whose sums over a region scatter about as its amount."""
        rng, cells = np.random.default_rng(0), len(self._response)
        amounts = rng.standard_normal((count, cells)) * self._spread
        amounts += rng.standard_normal((count, len(self._parts))) @ self._parts
        data = amounts @ self._response + rng.standard_normal((count, self._gains.shape[1]))
        # Outside the scene, a region some cells wide is as uncertain as one source in it.
        # The total is not, since it counts the scene alone.
        sizes = np.nan_to_num(self.point_deviations, posinf=0) * (self._spread == 0)
        empty = sizes * rng.standard_normal((count, cells)) / 5 ** (len(self.scan.lattice.axes) / 2)
        empty -= np.outer(empty.sum(axis=1), sizes / (sizes.sum() or 1))
        return self._prior(data @ self._gains.T) - amounts + empty

    def _unbiased(self, shares: Array, template: Array) -> Weights:
        weights, matched = self._prior(shares) @ self._gains, template @ self._gains
        signal = template @ self._response
        weights += matched * ((template @ shares - weights @ signal) / (matched @ signal or 1))
        missed = self._response @ weights - shares
        leakage, parts = missed * self._prior(missed), self.sources * self.scan.scene
        counted, true = parts @ (missed + shares), np.outer(parts.sum(axis=1), shares)
        astray = np.vecdot(self._chances, (counted[:, None] - true) ** 2)
        is_own = 2 * self._parts @ shares > shares.max() * self._parts.sum(axis=1)
        in_own = self.sources[is_own].any(axis=0)
        # Both allow for a source's place, the leakage by about a cell, so the larger one counts.
        own = max(leakage[in_own].sum(), astray[is_own].sum())
        others = max(leakage[~in_own].sum(), astray[~is_own].sum())
        own_error = np.sqrt(own) / (self.scan.scene @ shares) if is_own.any() else 0.0
        return Weights(weights, float(weights @ weights + others), own_error)

    @cached_property
    def _chances(self) -> Array:
        """(K, cells): that each source lies in that cell; 0 for a wide one, and for noise."""
        norms = np.linalg.norm(self._response, axis=1)
        signals = (self.sources * self.scan.scene) @ self._response
        matched = (signals @ self._response.T).clip(0) / np.where(norms, norms, 1)
        powers = np.vecdot(signals, signals)[:, None]
        chances = np.exp((matched**2 - powers).clip(None, 0) / 2) * (powers > self.threshold**2)
        return chances / chances.sum(axis=1, keepdims=True).clip(1)

    def _prior(self, values: Array) -> Array:
        """Γ times `values` (..., cells)."""
        return self._spread**2 * values + (values @ self._parts.T) @ self._parts


def _depth(inside: Array) -> Array:
    """How many cells deep each lies in a region (nx, ny, nz), along the imaged axes."""
    margins = [(int(size > 1),) * 2 for size in inside.shape]
    depths = ndimage.distance_transform_edt(np.pad(inside, margins))
    return depths[tuple(slice(1, -1) if size > 1 else slice(None) for size in inside.shape)]
