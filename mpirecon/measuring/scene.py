"""The scene: the fewest non-negative blobs that explain a frame, which says where tracer is.

It is stepwise regression. A blob enters if it lowers χ² significantly, and leaves once the others
can stand in for it. Unlike a penalty on the amount, this leaves the amounts unbiased.
"""

from functools import lru_cache, reduce

import numpy as np
from scipy import linalg, ndimage, sparse

from mpirecon.arrays import Array
from mpirecon.numerics.quadratic import descend_positive, inverse

RADII = (1, 2, 4)  # of the blobs, in cells; the first is a single cell
ENTRY, EXIT = 3.0, 2.0  # standard deviations of its amount, above which a blob enters and stays
LEAST_NEW = 0.05  # of a blob's signal must be unlike that of the others, or rounding would decide
CORE = 0.25  # of a hill's height
CANDIDATES, MOST_ROUNDS = 1000, 40  # these bound the time in a volume


class SceneFit:
    """For the `response` (cells, R) of amounts with the `shape` (T, nx, ny, nz)."""

    def __init__(self, response: Array, shape: tuple[int, ...]) -> None:
        each = [_blobs(shape, radius) for radius in RADII]
        blobs = sparse.vstack(each, "csr")
        self._prices = EXIT**2 * (np.arange(blobs.shape[0]) >= each[0].shape[0])
        signals = blobs @ response
        norms = np.linalg.norm(signals, axis=1)
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        self._signals = (signals * scale[:, None]).astype(np.float32)
        self._blobs = sparse.diags_array(scale) @ blobs

    def __call__(self, data: Array) -> Array:
        """The amounts (cells,) for `data` (R,), whose noise is white with a variance of 1."""
        chosen, amounts = np.zeros(0, int), np.zeros(0)
        is_untried = np.ones(len(self._signals), bool)
        for _ in range(MOST_ROUNDS):
            if not len(new := self._significant(chosen, data, amounts, is_untried)):
                break
            is_untried[new] = False
            chosen, amounts = self._refitted(np.r_[chosen, new], np.r_[amounts, 0 * new], data)
        return amounts @ self._blobs[chosen]

    def _significant(self, chosen: Array, data: Array, amounts: Array, allowed: Array) -> Array:
        """The blobs that would lower χ² most: the first alone, and then ever more at once.

        A wide blob pays a price, so that a source counts as small unless the data say otherwise.
        """
        present = self._signals[chosen]
        matches = self._signals @ (data - amounts @ present).astype(np.float32) * allowed
        best = np.argsort(-matches)[:CANDIDATES]
        shared = self._signals[best] @ linalg.qr(present.T, mode="economic")[0]
        scores = matches[best] / np.sqrt(np.maximum(1 - np.vecdot(shared, shared), LEAST_NEW**2))
        gains = scores.clip(0) ** 2 - self._prices[best]
        order = np.argsort(-gains)[: 1 + len(chosen) // 2]
        return best[order[gains[order] > ENTRY**2]]

    def _refitted(self, chosen: Array, amounts: Array, data: Array) -> tuple[Array, Array]:
        signals = self._signals[chosen].astype(float)
        gram, matches, kept = signals @ signals.T, signals @ data, np.arange(len(chosen))
        while len(kept):
            amounts = descend_positive(gram[np.ix_(kept, kept)], matches[kept], amounts)
            kept, amounts = kept[amounts > 0], amounts[amounts > 0]
            scores = amounts / np.sqrt(inverse(gram[np.ix_(kept, kept)]).diagonal())
            if (scores > EXIT).all():
                break
            kept, amounts = np.delete(kept, scores.argmin()), np.delete(amounts, scores.argmin())
        return chosen[kept], amounts


def smoothed(amounts: Array, shape: tuple[int, ...]) -> Array:
    """The `amounts` (cells,) of each tracer, spread by a Gaussian of one cell."""
    widths = [0, *(size > 1 for size in shape[1:])]
    spread = ndimage.gaussian_filter(amounts.reshape(shape), widths, mode="constant", truncate=3)
    return spread.ravel()


def sources_of(scene: Array, shape: tuple[int, ...]) -> Array:
    """Mark the hills of the smoothed `scene`, joined where their cores touch: (sources, cells)."""
    heights = smoothed(scene, shape)
    order = np.argsort(heights)
    uphill = order[ndimage.maximum_filter(np.argsort(order).reshape(shape), (1, 3, 3, 3)).ravel()]
    while (uphill != uphill[uphill]).any():
        uphill = uphill[uphill]
    is_core = (heights > CORE * heights[uphill]).reshape(shape)
    labels = ndimage.label(is_core, np.pad(np.ones((1, 3, 3, 3)), [(1, 1)] + [(0, 0)] * 3))[0]
    labels = labels.ravel()[uphill] * (heights > 0)
    return np.arange(1, labels.max() + 1)[:, None] == labels


@lru_cache(len(RADII))
def _blobs(shape: tuple[int, ...], radius: int) -> sparse.sparray:
    """(blobs, cells): products of parabolas, half a radius apart, for each tracer."""
    along = [
        (1 - ((np.arange(size) - np.arange(0, size, max(radius // 2, 1))[:, None]) / radius) ** 2)
        for size in shape[1:]
    ]
    parts = [sparse.csr_array(profiles.clip(0)) for profiles in [np.eye(shape[0]), *along]]
    return reduce(lambda outer, inner: sparse.kron(outer, inner, "csr"), parts)
