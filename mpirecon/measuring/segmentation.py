"""Finding the separate sources of an image."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from mpirecon.arrays import Array
from mpirecon.data.image import Image
from mpirecon.measuring.counting import count
from mpirecon.measuring.estimator import significance
from mpirecon.measuring.regions import Region

SMOOTHING = 0.7  # voxels (standard deviation), against peaks that are one voxel's noise
SADDLE_RATIO = 2 / 3  # of the lower peak; a shallower dip may be ripple within one source
# A region ends at this share of its peak, where a 2D Gaussian loses 2 % of its amount.
OUTLINE_LEVEL = 0.02
MARGIN = 1.5  # cells of the condensed scan beyond that, since the data place tracer less sharply
BORDER_LEVEL = 0.2  # share of its peak; a Gaussian that is cut there loses 4 % of its amount
MAX_REGIONS = 100  # keeps the table of a noisy image readable
# Voxel sums have artefacts that no deviation shows. So there a region needs these shares of the
# highest peak and of the largest amount, and this many standard deviations.
FAINTEST_PEAK, SMALLEST_AMOUNT, SUMMED_SIGNIFICANCE = 0.01, 0.015, 5


def find_regions(image: Image, volume: Array) -> list[Region]:
    """The significant ones among the hills of one tracer's `volume`, largest amount first."""
    from skimage.segmentation import expand_labels  # slow to import

    scan = image.condensed
    basins, cut = _hills(volume, FAINTEST_PEAK * (scan is None))
    sums = np.bincount(basins.ravel(), volume.ravel())
    labels = [label for label in np.argsort(-sums, kind="stable") if label and sums[label] > 0]

    def regions(numbered: Array) -> list[Region]:
        return [Region.of("", numbered == n, None if n in cut else 0.0) for n in labels]

    if scan is None:
        least = np.maximum(
            SMALLEST_AMOUNT * sums[1:].max(initial=0), SUMMED_SIGNIFICANCE * _noise(image, basins)
        )
        labels = [label for label in labels if sums[label] > least[label]][:MAX_REGIONS]
    else:
        labels, steps = labels[:MAX_REGIONS], image.grid.spacing / scan.lattice.spacing
        amounts = count(image, regions(expand_labels(basins, MARGIN, steps)))
        threshold = significance(len(scan.scene))
        labels = [n for n, amount in zip(labels, amounts, strict=True) if amount.exceeds(threshold)]
        basins = expand_labels(basins * np.isin(basins, labels), MARGIN, steps)
    return [replace(one, name=f"region {rank}") for rank, one in enumerate(regions(basins), 1)]


def _hills(volume: Array, faintest: float) -> tuple[Array, Array]:
    """Number the voxels by watershed around the peaks, and list the numbers that the border cuts.

    faintest: the share of the highest peak below which none counts.
    """
    from skimage.morphology import local_maxima, reconstruction
    from skimage.segmentation import watershed

    smooth = ndimage.gaussian_filter(volume.astype(float), SMOOTHING, mode="nearest").clip(0)
    # Morphological reconstruction merges peaks without a deep saddle between them into a plateau.
    flooded = reconstruction(SADDLE_RATIO * smooth, smooth)
    plateaus = local_maxima(np.pad(flooded, 1), allow_borders=False)[1:-1, 1:-1, 1:-1]
    plateaus &= flooded > SADDLE_RATIO * faintest * smooth.max()
    markers, found = ndimage.label(plateaus, np.ones((3, 3, 3)))
    basins = watershed(-smooth, markers, connectivity=3, mask=smooth > 0)
    peaks = np.r_[np.inf, ndimage.maximum(smooth, basins, range(1, found + 1))]
    basins[smooth < OUTLINE_LEVEL * peaks[basins]] = 0
    basins *= ndimage.binary_propagation(plateaus, np.ones((3, 3, 3)), basins > 0)
    inner = np.zeros(volume.shape, bool)
    inner[tuple(slice(1, -1) if size > 1 else slice(None) for size in volume.shape)] = True
    return basins, np.unique(basins[~inner & (volume > BORDER_LEVEL * peaks[basins])])


def _noise(image: Image, basins: Array) -> Array:
    """The standard deviation of each basin's sum, or 0."""
    if (samples := image.noise_samples) is None:
        return np.zeros(basins.max() + 1)
    # The error of the image's scale alternates in sign among the samples. It makes no region.
    draws = [(-1) ** n * np.bincount(basins.ravel(), one.ravel()) for n, one in enumerate(samples)]
    return np.std(draws, axis=0, ddof=min(len(draws) - 1, 1))
