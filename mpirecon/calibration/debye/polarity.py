"""Which sign of the data a non-negative image explains better."""

import numpy as np

from mpirecon.arrays import TINY, Array

ITERATIONS = 60
SURE = 0.1


def positive_sign(system: Array, images: Array, data: Array) -> tuple[int, bool]:
    """For data ≈ ±system @ images @ c with c ≥ 0, where `images` has orthonormal rows.

    Both signs are fitted by ADMM. The ridge keeps to the coarse features, which settle the sign
    even where the model is only roughly right. The flag says whether that sign comes far
    nearer to a free image's fit than the other.
    """
    values, vectors = np.linalg.eigh(system.T @ system)
    images, target = vectors.T @ images, np.outer([1, -1], vectors.T @ (system.T @ data))
    weight = max(1e-3 * values[-1], TINY)
    image, dual = np.zeros((2, 2, images.shape[1]))
    for _ in range(ITERATIONS):
        prior = image - dual
        dual += prior + ((target - values * (prior @ images.T)) / (values + weight)) @ images
        image = np.maximum(dual, 0)
        dual -= image
    fitted = image @ images.T
    cost = (values * fitted**2 - 2 * target * fitted).sum(axis=1)
    free = -np.sum(target[0] ** 2 / (values + 1e-6 * values[-1] + TINY))
    return 1 if cost[0] <= cost[1] else -1, bool(cost.min() - free < SURE * (cost.max() - free))
