"""The modes in which the background drifts, learnt from the empty frames.

A mode is a spectrum whose amount in the background changes over time. `methods/drift.py` fits those
amounts with each image. Before a model exists, `subtract_drift` estimates them roughly.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from mpirecon.arrays import Array
from mpirecon.data.signal import Spectrum
from mpirecon.preprocess import components, noise
from mpirecon.preprocess.averaging import Averager, mean_spectrum
from mpirecon.preprocess.background import feed_through
from mpirecon.preprocess.noise import Repeats
from mpirecon.preprocess.screening.statistics import PeriodStatistics

MIN_PERIODS = 8  # empty ones in each patch; fewer cannot tell a mode from noise
MAX_MODES = 12  # bounds the unknowns that the drift adds to each image
PERIODS_PER_MODE = 3  # so that most degrees of freedom are left for estimating the noise
MIN_VARIANCE_EXCESS = 1.1  # of the variance expected by chance; below it, the SVD is skipped
MIN_EIGENVALUE_RATIO = 1.5  # of the largest eigenvalue of pure noise, which is known to about 20 %
PRIOR_RANGE = 3.0  # times a mode's spread in the empty frames, which are briefer than the scan
SEARCH_RANGE = 30.0  # times that range: a prior so wide that the scan itself decides the amounts
REWEIGHTINGS = 12  # iterations of the robust fit; a fixed number bounds its time
FIT_BINS = 2000  # in that fit; the bins where the modes are strongest decide it
# A factor on the variance of a mode's residual, which adds up coherently over the bins.
RESIDUAL_INFLATION = 9.0


@dataclass(frozen=True, eq=False)
class Drift:
    """The drift modes of the background.

    modes: complex (Q, P, C, K) as stored, each as large as its standard deviation in the scan.
    Each patch has its own amounts of them, and zeros in place of the modes that it lacks.
    steady: the statistics of each patch's empty periods without the modes.
    leverage: the variance that subtracting the modes brings, over that of the empty periods' mean.
    """

    modes: Array
    steady: list[Repeats]
    leverage: float

    @property
    def variance(self) -> Array:
        """The largest variance that the modes give any patch, (C, K)."""
        return np.asarray((abs(self.modes) ** 2).sum(axis=0).max(axis=0))

    def times(self, factor: Array) -> "Drift":
        """Rescale the drift for empty frames that are multiplied by `factor` (C, K)."""
        return Drift(self.modes * factor, [p.times(factor) for p in self.steady], self.leverage)


def learn_drift(source: Averager, statistics: list[PeriodStatistics]) -> Drift | None:
    """Learn the modes from the empty periods. None if only noise and feed-through vary."""
    repeats = [patch.repeats for patch in statistics]
    if min(patch.count for patch in repeats) < MIN_PERIODS:
        return None
    valid = np.tile(source.recording.measured, (len(source.channels), 1))
    valid[:, [0, -1]] = False
    # Each line of the feed-through may drift in its own way, and has less weight for that already.
    fast, slow = noise.variance_of_repeats(repeats, np.ones(valid.shape), valid)
    power = np.mean(abs(mean_spectrum(repeats)) ** 2, axis=0)
    slow *= feed_through.lines(power, source.recording.measured)
    floor = noise.floor_of_repeats(repeats, valid)
    if not (valid := valid & (floor > 0)).any():
        return None
    floor = np.where(valid, floor + slow, np.inf)

    def learn(variance: Array) -> list[tuple[Array, Repeats]]:
        return [
            _patch_modes(source, s.numbers, s.repeats, floor, variance + slow) for s in statistics
        ]

    found = learn(fast)
    if any(len(modes) for modes, _ in found):
        # A quick drift passed for noise in its own bins, which thus had too little weight.
        steady = [patch for _, patch in found]
        found = learn(noise.variance_of_repeats(steady, np.ones(valid.shape), valid)[0])
    if not (count := max(len(modes) for modes, _ in found)):
        return None
    padded = [np.pad(modes, ((0, count - len(modes)), (0, 0), (0, 0))) for modes, _ in found]
    return Drift(PRIOR_RANGE * np.stack(padded, axis=1), [steady for _, steady in found], count)


def _patch_modes(
    source: Averager, numbers: Array, repeats: Repeats, floor: Array, variance: Array
) -> tuple[Array, Repeats]:
    """Find one patch's significant modes (Q, C, K), and its statistics without them.

    floor: (C, K), the variance that any bin has; inf if unusable. variance: each bin's own.
    """
    freedom, usable = repeats.count - 1, int(np.isfinite(floor).sum())
    variance_ratio = (repeats.scatter / (freedom * floor)).ravel()
    bins = np.argsort(-variance_ratio)[: min(components.MAX_BINS, usable)]
    # Picking the most variable bins raises their variance even if all is noise.
    by_chance = (
        special.gammainccinv(freedom, (np.arange(len(bins)) + 0.5) / usable).mean() / freedom
    )
    none = np.zeros((0, *floor.shape), complex), repeats
    if variance_ratio[bins].mean() < MIN_VARIANCE_EXCESS * by_chance:
        return none
    numbers = components.sample_of(numbers)
    courses, strengths, _ = components.principal_components(source, numbers, bins, variance)
    edge = by_chance * (np.sqrt(len(numbers)) + np.sqrt(2 * len(bins))) ** 2  # Marchenko-Pastur
    most = min(MAX_MODES, len(numbers) // PERIODS_PER_MODE)
    if not (count := min(int((strengths**2 > MIN_EIGENVALUE_RATIO * edge).sum()), most)):
        return none
    courses = courses[:, :count]
    sums = np.zeros((count, *floor.shape), complex)
    for some, spectra in components.in_chunks(source, numbers):
        sums += np.tensordot(courses[some].T, spectra - repeats.mean, 1)
    steady, regained = Repeats(), np.sqrt((len(numbers) - 1) / (len(numbers) - 1 - count))
    for some, spectra in components.in_chunks(source, numbers):
        left = spectra - repeats.mean - np.tensordot(courses[some], sums, 1)
        steady.add(repeats.mean + regained * left)
    # Each sum holds the noise of one period, which a Wiener gain keeps out of the quiet bins.
    power = (abs(sums) ** 2).sum(axis=0) / (count * steady.scatter / (steady.count - 1) + 1e-300)
    gain = np.isfinite(floor) * (1 - 1 / np.maximum(power, 1) ** 2)
    return sums * gain / np.sqrt(len(numbers)), steady


def with_scan_range(drift: Drift, spectra: Array, valid: Array) -> Drift:
    """Widen the modes to their range in some of the scan's `spectra` (N, P, C, K), as stored.

    A mode that barely stirred in the empty frames is learnt with much noise, which its amount in
    the scan then multiplies.
    """
    floor = noise.floor_of_repeats(drift.steady, valid)
    variance = np.where(valid & (floor > 0), floor, np.inf)
    squares = np.zeros((len(spectra), *drift.modes.shape[:2]))
    for index, patch in np.ndindex(spectra.shape[:2]):
        wide = SEARCH_RANGE * drift.modes[:, patch]
        amounts, covariance = _robust_amounts(spectra[index, patch], variance, wide)
        clear = (amounts**2 - RESIDUAL_INFLATION * covariance.diagonal()).clip(0)
        squares[index, :, patch] = SEARCH_RANGE**2 * clear
    widening = np.sqrt(squares.max(axis=0).clip(1))[..., None, None]
    leverage = PRIOR_RANGE**2 * float(squares.sum(axis=1).mean(axis=0).max())
    return Drift(drift.modes * widening, drift.steady, max(leverage, drift.leverage))


def subtract_drift(spectrum: Spectrum, modes: Array) -> Spectrum:
    """Subtract the fitted `modes` (Q, P, C, K), and add the fit's uncertainty to the noise."""
    values, deviation = spectrum.values.copy(), spectrum.noise.copy()
    for patch, own in enumerate(modes.swapaxes(0, 1)):
        variance = deviation[patch] ** 2
        amounts, covariance = _robust_amounts(values[patch], variance, own)
        uncertainty = (own.conj() * np.tensordot(covariance, own, 1)).real.sum(axis=0)
        values[patch] -= np.tensordot(amounts, own, 1)
        deviation[patch] = np.sqrt(variance + RESIDUAL_INFLATION * uncertainty.clip(0))
    return Spectrum(values, deviation)


def _robust_amounts(data: Array, variance: Array, modes: Array) -> tuple[Array, Array]:
    """Fit the amounts (Q,) of `modes` (Q, C, K) in `data` (C, K) by reweighted least squares.

    Also returns their covariance (Q, Q).
    With no model of the tracer, its signal counts as noise of about its own size in each bin. The
    bins in which a mode exceeds that signal then fix the mode's amount.
    """
    bins = np.flatnonzero(modes.any(axis=0) & np.isfinite(variance))
    strength = (abs(modes.reshape(len(modes), -1)[:, bins]) ** 2).sum(axis=0) / variance.flat[bins]
    bins = np.sort(bins[np.argsort(-strength)[:FIT_BINS]])
    modes, data = modes.reshape(len(modes), -1).take(bins, axis=1), data.flat[bins]
    left, variance = data, variance.flat[bins]
    for _ in range(REWEIGHTINGS):
        weights = np.sqrt(2 / (variance + ndimage.convolve1d(abs(left) ** 2, [0.2, 0.6, 0.2])))
        rows = (modes * weights).view(float)
        covariance = np.linalg.inv(rows @ rows.T + np.eye(len(modes)))
        amounts = covariance @ (rows @ (data * weights).view(float))
        left = data - amounts @ modes
    return amounts, covariance
