"""Finding the outliers among the n periods of a patch. Each rule returns a mask (n,)."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.preprocess.screening.statistics import ALL, STRONG, UPPER, PeriodStatistics

ISOLATED_STEP_RATIO = 10  # of the squared steps around it; a bolus of three frames stays below this
MAX_DEPARTING = 1 / 3  # of the periods; with more, it is the sample that changes


def copies(statistics: PeriodStatistics) -> Array:
    """Mark all but the first of several identical periods."""
    order = np.argsort(statistics.checksums.real, kind="stable")
    checksums = statistics.checksums[order]
    same = abs(np.diff(checksums)) <= 1e-13 * abs(checksums[1:])
    firsts = np.minimum.reduceat(order, np.flatnonzero(np.append(True, ~same)))
    return ~np.isin(np.arange(len(order)), firsts)


def outliers(statistics: PeriodStatistics, steady: bool) -> Array:
    """Mark outliers by all rules. `steady` says whether all periods are meant to be alike."""
    limits = 2 + 12 / np.sqrt(statistics.sizes)  # few values scatter more
    distances, steps = statistics.distances.T.astype(float), statistics.steps.T.astype(float)
    found = _noisy(distances[UPPER], steps[UPPER], 2 * limits[UPPER])
    # The strong values are mostly feed-through, whose lines all waver together.
    for band, limit in ((ALL, limits[ALL]), (STRONG, 1.5 * limits[STRONG])):
        found |= _isolated(steps[band])
        if steady:
            found |= _departing(distances[band], steps[band], limit)
    return found


def _noisy(distances: Array, steps: Array, limit: float) -> Array:
    """Mark spikes and bursts, which reach the highest bins and which no neighbour shares."""
    nearest = np.minimum(np.append(np.inf, steps[1:]), np.append(steps[1:], np.inf))
    return (distances > limit * _baseline(distances)) & (nearest > distances / 4)


def _isolated(steps: Array) -> Array:
    """Mark periods far from both neighbours, where those are close to their other neighbours."""
    if len(steps) < 4:
        return np.zeros(len(steps), bool)
    baseline, steps = _baseline(steps[1:]), np.pad(steps[1:], 2, constant_values=np.nan)
    inner, outer = np.fmin(steps[1:-2], steps[2:-1]), np.fmax(steps[:-3], steps[3:])
    return inner > ISOLATED_STEP_RATIO * np.maximum(outer, baseline)


def _departing(distances: Array, steps: Array, limit: float) -> Array:
    """Mark short runs that leave the typical period abruptly. Tracer comes and goes gradually."""
    found = distances > limit * _baseline(distances)
    if found.mean() > MAX_DEPARTING:
        return np.zeros_like(found)
    for start, stop in np.flatnonzero(np.diff(found, prepend=False, append=False)).reshape(-1, 2):
        edges = [steps[edge] for edge in (start, stop) if 0 < edge < len(steps)]
        found[start:stop] = min(edges) - np.median(steps) > np.median(distances[start:stop]) / 6
    return found


def _baseline(values: Array) -> float:
    """Return the lower median, but at least the 1 that noise gives."""
    return max(float(np.sort(values)[(len(values) - 1) // 2]), 1.0)
