"""One pass over the periods of a scan that keeps their statistics, and a few numbers for each."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.preprocess import noise
from mpirecon.preprocess.averaging import Averager, Run, radians_per_sample
from mpirecon.preprocess.noise import Repeats, mean_power
from mpirecon.preprocess.screening import timing

PILOT_PERIODS = 7  # spread over the scan; they give the typical period and the noise
TOLERANCE = 0.02  # a change of a bin by this share of it counts as much as the noise


@dataclass(frozen=True, eq=False)
class Survey:
    """The n periods of one patch, in the order of acquisition.

    silent: (n, C) whether a channel's samples are all the same. The other arrays mean little
    while any are. marks: complex (n,), equal for a period and its copy. powers: (n,).
    distances: (n, 2) mean squared difference from the typical period in units of the noise, over
    all bins and over the upper half of them, which tracer hardly reaches.
    steps: (n, 2) likewise from the period before, halved; 0 for the first.
    slips: (n,) samples by which each is later than the period before.
    """

    repeats: Repeats
    numbers: Array
    silent: Array
    marks: Array
    powers: Array
    distances: Array
    steps: Array
    slips: Array


def survey(source: Averager, frames: Array, context: Context, label: str) -> list[Survey]:
    """Of each chosen patch, all of which have a period left in `frames`."""
    surveyors = [_Surveyor(source, frames, patch) for patch in range(len(source.patches))]
    for run in source.runs(frames, context, label):
        surveyors[run.patch].add(run)
    return [surveyor.result() for surveyor in surveyors]


def spread_over(items: Array, most: int) -> Array:
    """At most that many, evenly from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def silent_channels(spectra: Array) -> Array:
    """Which of (..., C, K) hold nothing but a constant."""
    return noise.power(spectra[..., 1:]) <= 1e-20 * abs(spectra[..., 0]) ** 2


def weights_of(pilot: Array, measured: Array) -> tuple[Array, Array]:
    """The typical spectrum of the periods `pilot` (n, C, K), and 1 / the noise of each bin."""
    typical = np.median(pilot.real, axis=0) + 1j * np.median(pilot.imag, axis=0)
    valid = np.broadcast_to(measured & (np.arange(len(measured)) > 0), typical.shape)
    variance = (TOLERANCE * abs(typical)) ** 2 + (1e-5 * abs(pilot * valid).max()) ** 2 + 1e-200
    if len(pilot) > 1:
        differences = abs(np.diff(pilot, axis=0)) ** 2 / 2
        variance += np.median([noise.smooth(each, valid, 1) for each in differences], axis=0)
    return typical, valid / np.sqrt(variance * measured.mean())


class _Surveyor:
    def __init__(self, source: Averager, frames: Array, patch: int) -> None:
        numbers, measured = source.numbers(frames, patch).ravel(), source.recording.measured
        numbers = numbers[source.uses(numbers)]
        typical, self._weights = weights_of(
            source.pick(spread_over(numbers, PILOT_PERIODS)), measured
        )
        self._typical = (typical * self._weights).astype(np.complex64)
        self._last = self._typical[None]
        self._middle = int(np.median(np.flatnonzero(measured)))
        self._radians = radians_per_sample(source.recording)
        self._repeats, self._parts = Repeats(), list[tuple[Array, ...]]()

    def add(self, run: Run) -> None:
        periods = np.empty((len(run.numbers) + 1, *self._typical.shape), np.complex64)
        with np.errstate(over="ignore", invalid="ignore"):  # a wild period is infinitely far
            np.multiply(run.spectra, self._weights, out=periods[1:], casting="same_kind")
            periods[0] = self._last[0] if self._parts else periods[1]
            steps = self._by_band(np.diff(periods, axis=0)) / 2
            distances = self._by_band(periods[1:] - self._typical)
            slips = timing.slips(periods, steps[:, 0], self._radians)
            powers = mean_power(periods[1:])
        marks = run.spectra[..., 1:].sum(axis=(1, 2))
        silent = silent_channels(run.spectra)
        self._parts.append((run.numbers, silent, marks, powers, distances, steps, slips))
        self._last = periods[-1:].copy()
        self._repeats.add(run.spectra)

    def result(self) -> Survey:
        return Survey(self._repeats, *map(np.concatenate, zip(*self._parts, strict=True)))

    def _by_band(self, differences: Array) -> Array:
        lower, upper = (
            noise.power(half).sum(axis=1) for half in np.split(differences, [self._middle], axis=2)
        )
        return np.nan_to_num(np.stack([lower + upper, 2 * upper], axis=1) / self._typical.size)
