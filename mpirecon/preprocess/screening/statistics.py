"""Statistics of a scan's periods, gathered in one pass, with a few numbers for each period."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.recording import Recording
from mpirecon.preprocess import noise
from mpirecon.preprocess.averaging import Averager, Run, radians_per_sample
from mpirecon.preprocess.noise import Repeats, mean_power
from mpirecon.preprocess.screening import timing

# Periods spread over the scan, whose median is the typical period even if three are faulty.
PILOT_PERIODS = 7
TOLERANCE = 0.05  # share of a bin's value that counts as noise, since strong lines waver
# A bin with this many times the smoothed variance holds interference, and keeps its own variance.
NOISY_BIN_RATIO = 3
MIN_STRONG = 12  # bins in the band STRONG, so that a weak scan still has some to compare
MAX_STRONG = 400  # bins in that band, which bounds the work for each period
IGNORED_LARGEST = 2  # differences in that band, so that no single bin can raise an alarm
ALL, UPPER, STRONG = range(3)
"""Bands: every bin; the upper half, which tracer hardly reaches; those well above the noise."""


@dataclass(frozen=True, eq=False)
class PeriodStatistics:
    """Statistics of the n periods of one patch, in the order of acquisition.

    silent: (n, C) whether a channel's samples are all the same. The other arrays mean little
    while any are. checksums: complex (n,), equal for a period and its copy. powers: (n,).
    distances: (n, 3) mean squared difference from the typical period in units of the noise, over
    the bands ALL, UPPER and STRONG, which hold `sizes` (3,) values.
    steps: (n, 3) likewise from the period before, halved; 0 for the first.
    slips: (n,) samples by which each is later than the period before.
    """

    repeats: Repeats
    sizes: Array
    numbers: Array
    silent: Array
    checksums: Array
    powers: Array
    distances: Array
    steps: Array
    slips: Array


def period_statistics(
    source: Averager, frames: Array, context: Context, label: str
) -> list[PeriodStatistics]:
    """Gather the statistics of each chosen patch. Each must have a period left in `frames`."""
    every = (source.numbers(frames, patch).ravel() for patch in range(len(source.patches)))
    pilots = (spread_over(numbers[source.uses(numbers)], PILOT_PERIODS) for numbers in every)
    accumulators = [_Accumulator(source.pick(pilot), source.recording) for pilot in pilots]
    for run in source.runs(frames, context, label):
        accumulators[run.patch].add(run)
    return [accumulator.result() for accumulator in accumulators]


def spread_over(items: Array, most: int) -> Array:
    """Pick at most `most` items, evenly from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def silent_channels(spectra: Array) -> Array:
    """Mark the channels of `spectra` (..., C, K) that hold nothing but a constant."""
    return noise.power(spectra[..., 1:]) <= 1e-20 * abs(spectra[..., 0]) ** 2


def weights_of(pilot: Array, measured: Array) -> tuple[Array, Array]:
    """Return the median spectrum (C, K) of `pilot` (n, C, K), and 1 / the noise of each bin."""
    typical = np.median(pilot.real, axis=0) + 1j * np.median(pilot.imag, axis=0)
    valid = np.broadcast_to(measured & (np.arange(len(measured)) > 0), typical.shape)
    variance = (TOLERANCE * abs(typical)) ** 2 + (1e-6 * abs(pilot * valid).max()) ** 2 + 1e-200
    if len(pilot) > 1:
        variance += _pairwise_variance(pilot, valid, variance)
    return typical, valid / np.sqrt(variance)


def _pairwise_variance(pilot: Array, valid: Array, tolerance: Array) -> Array:
    """Estimate the variance (C, K) from the most similar pairs, which exclude faulty periods."""
    pairs = np.concatenate([abs(pilot[lag:] - pilot[:-lag]) ** 2 / 2 for lag in (1, 2)])
    sizes = np.log(pairs + tolerance).mean(axis=(1, 2))
    quiet = pairs[sizes <= np.sort(sizes)[len(sizes) // 4] + np.log(1.5)]
    floor = noise.smooth(quiet.mean(axis=0), valid, len(quiet))
    # Interference and the edges of a stop band are narrower than the smoothing.
    closest = np.argsort(np.log1p(pairs / (10 * (floor + tolerance))).mean(axis=(1, 2)))
    own = pairs[closest[: max(len(pairs) // 3, 1)]].mean(axis=0)
    is_noisy = own > NOISY_BIN_RATIO * (floor + tolerance)
    return np.where(is_noisy, np.maximum(own, np.median(pairs, axis=0)), floor)


class _Accumulator:
    def __init__(self, pilot: Array, recording: Recording) -> None:
        measured = recording.measured
        typical, self._weights = weights_of(pilot, measured)
        self._typical = (typical * self._weights).astype(np.complex64)
        self._last: Array | None = None
        self._middle = int(np.median(np.flatnonzero(measured)))
        size = abs(self._typical).ravel()
        strong = int(np.clip((size > 2).sum(), MIN_STRONG, MAX_STRONG))
        self._strong = np.sort(np.argsort(size)[-strong:])
        values = len(typical) * measured.sum()
        self._sizes = np.array([values, values / 2, len(self._strong)])
        self._radians = radians_per_sample(recording)
        self._repeats, self._parts = Repeats(), list[tuple[Array, ...]]()

    def add(self, run: Run) -> None:
        periods = np.empty((len(run.numbers) + 1, *self._typical.shape), np.complex64)
        with np.errstate(over="ignore", invalid="ignore"):  # a wild period is infinitely far
            np.multiply(run.spectra, self._weights, out=periods[1:], casting="same_kind")
            periods[0] = periods[1] if self._last is None else self._last
            steps = self._by_band(np.diff(periods, axis=0)) / 2
            distances = self._by_band(periods[1:] - self._typical)
            slips = timing.slips(
                self._strong_values(periods), self._strong % periods.shape[2], self._radians
            )
            powers = mean_power(periods[1:])
        checksums = run.spectra[..., 1:].sum(axis=(1, 2))
        silent = silent_channels(run.spectra)
        self._parts.append((run.numbers, silent, checksums, powers, distances, steps, slips))
        self._last = periods[-1].copy()
        self._repeats.add(run.spectra)

    def result(self) -> PeriodStatistics:
        return PeriodStatistics(
            self._repeats, self._sizes, *map(np.concatenate, zip(*self._parts, strict=True))
        )

    def _by_band(self, differences: Array) -> Array:
        lower, upper = (
            noise.power(half).sum(axis=1) for half in np.split(differences, [self._middle], axis=2)
        )
        # Without the largest few, so that no single bin can raise an alarm.
        squares = np.sort(abs(self._strong_values(differences)) ** 2, axis=1)
        strong = squares[:, :-IGNORED_LARGEST].sum(axis=1)
        sums = np.stack([lower + upper, upper, strong], axis=1)
        return np.nan_to_num(sums, nan=1e30, posinf=1e30) / self._sizes.astype(np.float32)

    def _strong_values(self, periods: Array) -> Array:
        return periods.reshape(len(periods), -1).take(self._strong, axis=1)
