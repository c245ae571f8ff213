"""Segmenting an image into separate sources."""

import numpy as np
from scipy import ndimage

from mpirecon.arrays import Array
from mpirecon.measuring.regions import Region

SMOOTHING = 0.7  # voxels (standard deviation), against peaks that are one voxel's noise
SADDLE_RATIO = 2 / 3  # of the lower peak; a shallower dip may be ripple within one source
# A region ends at this share of its peak, where a 2D Gaussian loses 2 % of its amount.
OUTLINE_LEVEL = 0.02
FAINTEST_PEAK = 0.01  # of the highest peak; fainter ones are hard to tell from artefacts
SMALLEST_AMOUNT = 0.015  # of the largest region's amount, for the same reason
BORDER_LEVEL = 0.2  # share of its peak; a Gaussian that is cut there loses 4 % of its amount
MAX_REGIONS = 100  # keeps the table of a noisy image readable
SIGNIFICANCE = 5  # standard deviations of a region's amount; high, as noise offers many peaks


def find_regions(volume: Array, noise_samples: Array | None = None) -> list[Region]:
    """Segment `volume` (nx, ny, nz) by watershed around its local maxima, largest amount first.

    With `noise_samples` (S, nx, ny, nz), those that the noise could explain are left out.
    """
    from skimage.morphology import local_maxima, reconstruction  # slow to import
    from skimage.segmentation import watershed

    smooth = ndimage.gaussian_filter(volume.astype(float), SMOOTHING, mode="nearest").clip(0)
    if not smooth.any():
        return []
    # Morphological reconstruction merges peaks without a deep saddle between them into a plateau.
    flooded = reconstruction(SADDLE_RATIO * smooth, smooth)
    plateaus = local_maxima(np.pad(flooded, 1), allow_borders=False)[1:-1, 1:-1, 1:-1]
    plateaus &= flooded >= SADDLE_RATIO * FAINTEST_PEAK * smooth.max()
    markers, count = ndimage.label(plateaus, np.ones((3, 3, 3)))
    basins = watershed(-smooth, markers, connectivity=3, mask=smooth > 0)
    peaks = np.r_[np.inf, ndimage.maximum(smooth, basins, range(1, count + 1))]
    basins[smooth < OUTLINE_LEVEL * peaks[basins]] = 0
    basins *= ndimage.binary_propagation(plateaus, np.ones((3, 3, 3)), basins > 0)

    def sums(values: Array) -> Array:
        return np.bincount(basins.ravel(), values.ravel(), count + 1)[1:]

    amounts = sums(volume)
    least = SMALLEST_AMOUNT * max(amounts.max(), 0)
    if noise_samples is not None:
        # The error of the image's scale alternates in sign among the samples. It makes no region.
        signs = (-1.0) ** np.arange(len(noise_samples))
        draws = np.array([sums(sample) for sample in noise_samples]) * signs[:, None]
        deviations = draws.std(axis=0, ddof=min(len(draws) - 1, 1))
        least = np.maximum(least, SIGNIFICANCE * deviations)
    order = np.argsort(-amounts, kind="stable")
    kept = order[(amounts > least)[order]][:MAX_REGIONS]
    inner = np.zeros(volume.shape, bool)
    inner[tuple(slice(1, -1) if size > 1 else slice(None) for size in volume.shape)] = True
    cut = np.unique(basins[~inner & (volume > BORDER_LEVEL * peaks[basins])])
    return [
        Region.of(f"region {rank}", basins == label, None if label in cut else 0.0)
        for rank, label in enumerate(kept + 1, 1)
    ]
