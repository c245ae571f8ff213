"""Choosing the reference image of a series: the strongest, which fixes the weights of all."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.data.frames import Frames
from mpirecon.numerics.operator import as_real
from mpirecon.preprocess.screening.frames import Screened
from mpirecon.preprocess.screening.statistics import ALL, spread_over

CANDIDATES = 12  # by each criterion (evenly spaced, most unusual, most powerful); each costs a read


def likely_images(scan: Screened, groups: Array) -> Array:
    """List the rows of `groups` (F, frames) that may be the strongest, without reading them.

    The screening has measured every period, so a bolus stands out however brief it is.
    """
    scores = np.zeros((2, len(groups)))
    for statistics in scan.statistics:
        frames = statistics.numbers // scan.source.periods
        rows = (np.searchsorted(groups[:, 0], frames, "right") - 1).clip(0)
        counts = np.bincount(rows, minlength=len(groups)).clip(1)
        for total, values in zip(
            scores, (statistics.distances[:, ALL], statistics.powers), strict=True
        ):
            total += np.bincount(rows, values, len(groups)) / counts
    spread = spread_over(np.arange(len(groups)), CANDIDATES)
    return np.union1d(spread, np.argsort(-scores)[:, :CANDIDATES])


def strongest(spectra: Frames, weights: Array, likely: Array, drift: Array | None) -> Array:
    """Return the spectrum (P, C, K) with the most weighted power among the `likely` ones.

    Modes of `drift` (Q, P, C, K) do not count. They mislead the screening's measures, so with
    them every image is a candidate.
    """
    candidates: Iterable[Array] = (spectra.read(pick, pick + 1)[0] for pick in likely.tolist())
    bases = []
    if drift is not None:
        candidates = chain.from_iterable(spectra.chunks())
        bases = [linalg.orth(as_real(own).T) for own in (drift * weights).swapaxes(0, 1)]

    def power(spectrum: Array) -> float:
        rows = as_real(spectrum * weights)
        in_modes = sum(((row @ basis) ** 2).sum() for row, basis in zip(rows, bases, strict=False))
        return float(np.vdot(rows, rows) - in_modes)

    return max(candidates, key=power)
