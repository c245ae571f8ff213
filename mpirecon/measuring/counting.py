"""The amount in regions: from the scan's data if the image has them, or else from its voxels."""

from collections.abc import Sequence

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.amount import Amount
from mpirecon.data.image import Image
from mpirecon.measuring.regions import Region

LITRES = 1e3  # in a cubic metre


def count(image: Image, regions: Sequence[Region], factors: Array | float = 1.0) -> list[Amount]:
    """The sum of the tracers' amounts, each times its entry of `factors` (T,)."""
    factors = factors * np.ones(len(image.names))
    if image.condensed is None:
        return _summed(image, regions, factors)
    from mpirecon.measuring.from_data import estimated  # SciPy is slow to import

    return estimated(image, image.condensed, regions, factors)


def count_total(image: Image, factors: Array | float = 1.0) -> Amount:
    return count(image, [Region.of("total", np.ones(image.grid.size))], factors)[0]


def _summed(image: Image, regions: Sequence[Region], factors: Array) -> list[Amount]:
    from scipy import sparse

    summing = sparse.csr_array(
        (
            np.concatenate([region.shares for region in regions]),
            np.concatenate([region.voxels for region in regions]),
            np.cumsum([0, *(len(region.voxels) for region in regions)]),
        ),
        shape=(len(regions), image.grid.voxels),
    )

    def sums(frames: Array) -> Array:
        voxels = frames.reshape(len(frames), -1, len(factors)) @ factors
        return summing @ voxels.T * (image.grid.voxel_volume * LITRES)

    curves = np.hstack([sums(chunk) for chunk in image.frames.chunks()])
    if image.noise_samples is None:
        return [Amount(curve) for curve in curves]
    deviations = np.sqrt(np.mean(sums(image.noise_samples) ** 2, axis=1))
    return [
        Amount(curve, np.full(len(curve), deviation), deviation, has_limit=not image.verdict)
        for curve, deviation in zip(curves, deviations, strict=True)
    ]
