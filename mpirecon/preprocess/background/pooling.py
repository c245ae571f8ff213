"""One background for all patches, in the bins where theirs differ only by noise.

Subtracting a patch's own few empty frames can double the variance of its spectrum. Most bins hold
the same background in every patch, so each patch's is shrunk towards their mean (empirical Bayes).
"""

import numpy as np
from scipy import ndimage, special

from mpirecon.arrays import Array
from mpirecon.preprocess.noise import OUTLIER_CHANCE, SMOOTHING_SAMPLES


def pooled(levels: Array, variance: Array, exempt: Array) -> tuple[Array, Array]:
    """Shrink `levels` (B, P, C, K). Also returns the share (C, K) of their variance that is left.

    variance: (C, K), of the noise in one level. exempt: (C, K) marks bins to be left as they are.
    """
    blocks, patches = levels.shape[:2]
    mean, freedom = levels.mean(axis=1, keepdims=True), blocks * (patches - 1)
    ratio = (abs(levels - mean) ** 2).sum(axis=(0, 1)) / (freedom * variance + 1e-300)
    limit = special.gammainccinv(freedom, OUTLIER_CHANCE) / freedom
    # Differences too small to show in one bin still raise the mean over its neighbours.
    width = max(SMOOTHING_SAMPLES // freedom, 1) | 1
    nearby = ndimage.uniform_filter1d(np.where(exempt, 1, np.minimum(ratio, 2 * limit)), width)
    gain = np.where(exempt | (ratio > limit), 1, 1 - 1 / np.maximum(nearby, 1))
    return mean + gain * (levels - mean), gain + (1 - gain) / patches
