"""Noise per bin from repeated periods, or failing that from the spectrum itself.

Variances are those of one period's complex bins, (C, K).
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from mpirecon.arrays import Array

# Independent values behind each smoothed variance, which make it precise to about 10 %.
SMOOTHING_SAMPLES = 200
OUTLIER_CHANCE = 1e-3  # that a quiet bin is taken for a noisy one: about one bin in a 2D spectrum


@dataclass
class Repeats:
    """Running statistics of the periods (C, K) of one patch, in the order of acquisition."""

    count: int = 0
    mean: Array = None  # type: ignore[assignment]
    scatter: Array = None  # type: ignore[assignment]  # Σ |x - mean|²
    steps: Array = None  # type: ignore[assignment]  # Σ |x[n] - x[n-1]|²
    last: Array = None  # type: ignore[assignment]

    def add(self, periods: Array) -> None:
        mean = periods.mean(axis=0)
        scatter, steps = _summed_power(periods - mean), _summed_power(np.diff(periods, axis=0))
        if self.count:
            share, shift = len(periods) / (self.count + len(periods)), mean - self.mean
            scatter += self.scatter + abs(shift) ** 2 * self.count * share
            steps += self.steps + abs(periods[0] - self.last) ** 2
            mean = self.mean + share * shift
        self.count += len(periods)
        self.mean, self.scatter, self.steps, self.last = mean, scatter, steps, periods[-1].copy()

    def times(self, factor: Array) -> "Repeats":
        """Return the statistics of the periods multiplied by `factor` (C, K)."""
        gain = abs(factor) ** 2
        return Repeats(
            self.count,
            self.mean * factor,
            self.scatter * gain,
            self.steps * gain,
            self.last * factor,
        )


def variance_of_repeats(patches: list[Repeats], scale: Array, valid: Array) -> tuple[Array, Array]:
    """Estimate the variance (C, K) that averaging reduces, and the slow drift that it does not.

    `scale` (C, K) multiplies the spectra first; only the bins marked `valid` are used. A few
    periods give a poor estimate for one bin, so the variance is a smooth floor plus a share of
    the feed-through's power, and a bin keeps its own value only where that is clearly larger.
    """
    differences = sum(patch.count - 1 for patch in patches)
    gain = abs(scale) ** 2
    fast = gain * sum(patch.steps for patch in patches) / (2 * differences)
    total = gain * sum(patch.scatter for patch in patches) / differences
    feed_through = gain * np.mean([abs(patch.mean) ** 2 for patch in patches], axis=0)
    # Neighbouring differences share a period, which costs a third of the degrees of freedom.
    freedom = max(differences * 2 / 3, 1)
    floor = smooth(fast, valid, freedom)
    strong = valid & (feed_through > 100 * np.maximum(floor, total))
    fast_share = _feed_through_share(fast, floor, feed_through, strong)
    slow_share = _feed_through_share(total, floor, feed_through, strong) - 1.5 * fast_share
    expected = floor + fast_share * feed_through
    outlier = fast > expected * special.gammainccinv(freedom, OUTLIER_CHANCE) / freedom
    return np.where(outlier, fast, expected), 4 * max(slow_share, 0) * feed_through


def floor_of_repeats(patches: list[Repeats], valid: Array) -> Array:
    """Estimate the smooth noise floor (C, K), unaffected by feed-through or moving tracer."""
    differences = sum(patch.count - 1 for patch in patches)
    fast = sum(patch.steps for patch in patches) / (2 * differences)
    return smooth(np.asarray(fast), valid, max(differences * 2 / 3, 1))


def variance_of_spectrum(spectrum: Array, scale: Array, valid: Array) -> Array:
    """Estimate the variance of `spectrum` (P, C, K) times `scale` from its upper half of bins.

    Little signal reaches those. The noise is taken as white either before or after `scale`,
    whichever is the flatter there. The converter's noise is white before `scale` in any case, and
    shows where the spectrum is lowest. It prevails in the stop band around the drive frequencies.
    """
    variance = np.zeros(valid.shape)
    for channel, usable in enumerate(valid):
        upper = np.flatnonzero(usable)[usable.sum() // 2 :]
        if not upper.size:
            continue
        gain, power = abs(scale[channel]) ** 2, abs(spectrum[:, channel, upper]) ** 2 + 1e-300
        after_is_flatter = np.log(power * gain[upper]).std() <= np.log(power).std()
        colour = np.ones_like(gain) if after_is_flatter else gain
        variance[channel] = colour * np.median(power * gain[upper] / colour[upper]) / np.log(2)
        stored = np.median(abs(spectrum[:, channel, usable]) ** 2, axis=0)
        converter = min(ndimage.median_filter(stored, 21).min(), np.median(power)) / np.log(2)
        variance[channel] = np.maximum(variance[channel], converter * gain)
    return variance


def floor_of_empty_period(power: Array, quiet: Array) -> Array:
    """Estimate the variance by smoothing one empty period's `power` (C, K) in its `quiet` bins."""
    floor, bins = smooth(power, quiet, 1), np.arange(power.shape[1])
    for channel in np.flatnonzero(quiet.sum(axis=1)):
        floor[channel] = np.interp(bins, bins[quiet[channel]], floor[channel, quiet[channel]])
    return floor


def is_noiseless(spectrum: Array, measured: Array) -> bool:
    """Whether the highest bins of `spectrum` (P, C, K) are emptier than a receiver leaves them."""
    size = abs(spectrum[..., 1:][..., measured[1:]])
    return bool(np.median(size[..., -(size.shape[-1] // 4 + 1) :]) <= 1e-6 * size.max())


def power(values: Array) -> Array:
    """Σ |values|² over the last axis."""
    return np.vecdot(values, values).real


def mean_power(spectra: Array) -> Array:
    """The mean of |spectra|² over (C, K)."""
    return power(spectra).mean(axis=-1) / spectra.shape[-1]


def smooth(variance: Array, valid: Array, freedom: float) -> Array:
    """Take a running median over the valid bins, corrected for the median of a χ² variable."""
    width = int(np.clip(SMOOTHING_SAMPLES / freedom, 7, max(variance.shape[1] / 40, 7))) | 1
    medians = np.zeros_like(variance)
    for channel, usable in enumerate(valid):
        if usable.any():
            medians[channel, usable] = ndimage.median_filter(variance[channel, usable], width)
    return medians * freedom / special.gammaincinv(freedom, 0.5)


def _summed_power(periods: Array) -> Array:
    parts = np.ascontiguousarray(periods).view(float)
    squares = np.einsum("nck,nck->ck", parts, parts)
    return squares[:, ::2] + squares[:, 1::2]


def _feed_through_share(variance: Array, floor: Array, power: Array, strong: Array) -> float:
    """Estimate s in variance = floor + s · power, as the median over the `strong` bins."""
    shares = (variance - floor)[strong] / power[strong]
    return max(float(np.median(shares)), 0) if strong.any() else 0.0
