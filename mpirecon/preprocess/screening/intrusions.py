"""Finding empty periods that are not empty, as when the subject is taken out too late.

Among drifting frames they would pass for one more mode of the drift. But a drift is gradual, and
a subject comes and goes in a jump: a step that is an outlier among all steps, by the robust
Mahalanobis distance in the frames' principal components.
"""

import numpy as np
from scipy import ndimage, special

from mpirecon.arrays import Array
from mpirecon.preprocess import components
from mpirecon.preprocess.averaging import Averager
from mpirecon.preprocess.screening.outliers import MAX_DEPARTING
from mpirecon.preprocess.screening.statistics import PeriodStatistics

MAX_COMPONENTS = 12  # as many as a drift may have; those that hold only noise do no harm
TRUSTED = 0.85  # the share of the steps, the smallest, from which their covariance is taken
FALSE_ALARM = 1e-9  # for one step of a Gaussian drift; low, since trimming shrinks the covariance
NEIGHBOURS, ABRUPT = 11, 5.0  # a jump is this many times the median of so many steps around it


def intruding(
    source: Averager, patch: PeriodStatistics, variance: Array, blocks: list[Array]
) -> Array:
    """Mark the periods (n,) that a jump parts from most others in their block of frames.

    variance: (C, K) of the noise; inf in the bins that are not to be used.
    """
    numbers, ratio = patch.numbers, patch.repeats.scatter / variance
    bins = np.argsort(-ratio, axis=None)[: components.MAX_BINS]
    sample = components.sample_of(numbers)
    patterns = components.principal_components(source, sample, bins, variance)[2]
    patterns = patterns[: min(len(numbers) // 4, MAX_COMPONENTS)]
    chunks = components.in_chunks(source, numbers)
    courses = np.vstack(
        [components.whitened(part, bins, variance) @ patterns.T for _, part in chunks]
    )
    block = np.searchsorted([frames[0] for frames in blocks], numbers // source.periods, "right")
    steps = np.diff(courses, axis=0, prepend=courses[:1])
    steps[np.diff(block, prepend=0) > 0] = 0  # much time passes between two blocks

    count, trusted = len(patterns), steps
    for _ in range(3):  # concentration steps, as for the minimum covariance determinant
        whitening = np.linalg.cholesky(
            np.linalg.inv(trusted.T @ trusted / len(trusted) + np.eye(count))
        )
        sizes = ((steps @ whitening) ** 2).sum(axis=1)
        trusted = steps[sizes <= np.quantile(sizes, TRUSTED)]
    freedom = len(trusted) - count
    limit = count * special.fdtri(count, freedom, 1 - FALSE_ALARM) * len(trusted) / freedom
    is_jump = sizes > np.maximum(limit, ABRUPT * ndimage.median_filter(sizes, NEIGHBOURS))

    levels, found = (
        np.cumsum(steps * is_jump[:, None], axis=0) @ whitening,
        np.zeros(len(steps), bool),
    )
    for own in block == np.unique(block)[:, None]:
        distances = ((levels[own] - np.median(levels[own], axis=0)) ** 2).sum(axis=1)
        found[own] = distances > limit
    return found & (found.mean() <= MAX_DEPARTING)
