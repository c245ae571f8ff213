"""Which periods of a survey do not belong with the others. Each rule marks them, (n,)."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.preprocess.screening.survey import Survey

LONE_STEP = 10  # times the steps around it; a bolus that lasts three frames stays below this
MOST_DEPARTING = 1 / 3  # of the periods; with more, it is the sample that changes


def copies(survey: Survey) -> Array:
    """All but the first of several periods that are the same."""
    order = np.argsort(survey.marks.real, kind="stable")
    marks = survey.marks[order]
    same = abs(np.diff(marks)) <= 1e-13 * abs(marks[1:])
    firsts = np.minimum.reduceat(order, np.flatnonzero(np.append(True, ~same)))
    return ~np.isin(np.arange(len(order)), firsts)


def outliers(survey: Survey, bins: int, steady: bool) -> Array:
    """`bins` is how many values a period has. `steady`: whether all are meant to be alike."""
    limit = 2 + 12 / np.sqrt(bins)
    found = _noisy(survey, 2 * limit) | _lone(survey)
    return found | _departing(survey, limit) if steady else found


def _noisy(survey: Survey, limit: float) -> Array:
    """Spikes and bursts: they reach the highest bins, and no neighbour shares them."""
    distances, steps = survey.distances[:, 1], survey.steps[1:, 1]
    nearest = np.minimum(np.append(np.inf, steps), np.append(steps, np.inf))
    return (distances > limit * _usual(distances)) & (nearest > distances / 4)


def _lone(survey: Survey) -> Array:
    """A period far from both neighbours, where those are close to their other neighbours."""
    if len(survey.numbers) < 4:
        return np.zeros(len(survey.numbers), bool)
    steps = np.pad(survey.steps[1:, 0].astype(float), 2, constant_values=np.nan)
    inner, outer = np.fmin(steps[1:-2], steps[2:-1]), np.fmax(steps[:-3], steps[3:])
    return inner > LONE_STEP * np.maximum(outer, _usual(survey.steps[1:, 0]))


def _departing(survey: Survey, limit: float) -> Array:
    """Short runs that leave the typical period abruptly. Tracer comes and goes gradually."""
    distances, steps = survey.distances[:, 0], survey.steps[:, 0]
    found = distances > limit * _usual(distances)
    if found.mean() > MOST_DEPARTING:
        return np.zeros_like(found)
    for start, stop in np.flatnonzero(np.diff(found, prepend=False, append=False)).reshape(-1, 2):
        edges = [steps[edge] for edge in (start, stop) if 0 < edge < len(steps)]
        found[start:stop] = min(edges) > np.median(distances[start:stop]) / 6
    return found


def _usual(values: Array) -> float:
    """The lower median, but no less than noise gives."""
    return max(float(np.quantile(values, 0.5, method="lower")), 1.0)
