"""The noise of an image that does not state it, from the voxels that hold no tracer."""

import numpy as np
from scipy import fft, ndimage

from mpirecon.arrays import Array

DRAWS, MOST_VALUES = 200, 2**24  # which tell a deviation to 5 %; a large image gets fewer
OUTLIER = 3.5  # robust standard deviations above the median, from which a voxel holds tracer
MARGIN = 2  # voxels around those, which hold their blurred edge
LEAST_BACKGROUND = 100  # voxels
QUARTILE = 0.6745  # standard deviations


def noise_draws(frame: Array) -> Array | None:
    """Seeded draws (S, *frame.shape) of noise with the autocovariance of the frame's background.

    frame: (nx, ny, nz), perhaps with an axis of tracers. None if too little of it is background,
    or if that has been clipped to one value.
    """
    if frame.ndim > 3:
        each = [noise_draws(own) for own in np.moveaxis(frame, 3, 0)]
        known = [draws for draws in each if draws is not None]
        return np.stack(known, axis=-1) if len(known) == len(each) else None
    is_empty = np.ones(frame.shape, bool)
    for _ in range(5):
        if is_empty.sum() < LEAST_BACKGROUND:
            return None
        level = np.median(frame[is_empty])
        if not (deviation := np.median(abs(frame[is_empty] - level)) / QUARTILE):
            return None
        is_empty = ~ndimage.binary_dilation(frame > level + OUTLIER * deviation, None, MARGIN)
    # The baseline stays in, since a region's sum holds it too.
    power = abs(fft.rfftn(frame * is_empty)) ** 2 / max(is_empty.sum(), 1)
    count = int(np.clip(MOST_VALUES // frame.size, 8, DRAWS))
    white = np.random.default_rng(0).standard_normal((count, *frame.shape), np.float32)
    coloured = fft.rfftn(white, axes=(1, 2, 3)) * np.sqrt(power, dtype=np.float32)
    return np.asarray(fft.irfftn(coloured, frame.shape, axes=(1, 2, 3)))
