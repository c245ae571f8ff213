"""Finding the bins in which the drive field leaks into the receive coils."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.recording import Acquisition

HARMONICS = 30  # orders of each drive frequency that are taken to carry feed-through
# A line's power over the local noise power. Gaussian noise exceeds it with a chance of e⁻⁵⁰.
LINE_POWER_RATIO = 50
ASSUMED_DRIFT = 0.01  # of the feed-through, where the scan does not show how much it drifts
LARGEST_DRIFT = 0.1  # a line that changes by more is taken to hold tracer that moves


def drive_bins(acquisition: Acquisition) -> Array:
    """Return the bin of each distinct drive frequency."""
    cycle = acquisition.step * (acquisition.samples // acquisition.cycles)
    return np.unique(np.round(acquisition.drive.driven_frequencies * cycle).astype(int))


def harmonics(acquisition: Acquisition) -> Array:
    """Mark the pure harmonics of the drive frequencies, (K,)."""
    orders = np.outer(drive_bins(acquisition), np.arange(1, HARMONICS + 1))
    return np.isin(np.arange(acquisition.bins), orders)


def mixing_bins(acquisition: Acquisition) -> Array:
    """Mark the bins (K,) that tracer reaches and feed-through does not.

    A single tone has nothing but harmonics, so all of its bins are marked.
    """
    return ~harmonics(acquisition) | (len(drive_bins(acquisition)) == 1)


def lines(power: Array, measured: Array) -> Array:
    """Mark the bins of an empty scanner's `power` (C, K) that stand out of the noise."""
    found = np.zeros(power.shape, bool)
    for channel, values in enumerate(power[:, measured]):
        # A low percentile, since with a single tone every other bin may be a line.
        from scipy import ndimage  # slow to import, and `inspect` gets by without

        floor = ndimage.percentile_filter(values, 25, 41) / -np.log(0.75)
        found[channel, measured] = values > LINE_POWER_RATIO * floor + 1e-12 * values.max()
    found[:, 0] = False
    return found
