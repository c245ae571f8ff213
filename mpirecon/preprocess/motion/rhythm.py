"""Finding a rhythm in a few signals over time, and following its phase as its rate wanders.

Time is counted in samples, rates in cycles per sample, and phases in cycles.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from mpirecon.arrays import Array

MIN_CYCLES = 4  # in the scan; a slower rhythm cannot be told from a drift
HIGHEST_RATE = 0.42  # cycles per sample; nearer to 0.5, a sine and a cosine look alike
RATE_STEP = 0.02  # relative, between the rates that are tried: half of PEAK_WIDTH, to miss no peak
PEAK_WIDTH = 0.04  # of the rate: a peak's half width, which allows for a rate that wanders
# From a peak to each flank, as a share of the rate, so that its skirts do not raise the floor.
FLANK_GAP = 0.2
FLANK_WIDTH = 0.25  # of the rate; the flanks give the local noise floor
FALSE_ALARM = 1e-6  # probability at one rate, of which a few hundred are tried
PROMINENCE = (4.0, 60.0)  # bounds on the power ratio of peak to flanks that the F-test may demand
REGULAR = 0.6  # the share of the time in which a rhythm must repeat itself to count as recurring
RECURRENCE = 0.1  # the squared difference after a whole cycle, over that after half of one
SHORTEST_WINDOW = 0.7  # cycles, the standard deviation of the window in which the phase is fitted
PHASE_NOISE = 0.015  # cycles; the window grows until the phase is this precise
MIN_COHERENCE = 0.7  # of two phases, from which one rhythm counts as a harmonic of the other
HARMONICS = 4  # of the motion that are considered; a brief beat has several


@dataclass(frozen=True, eq=False)
class Rhythm:
    """The phase and the rate of a periodic motion at each of N samples.

    phase: (N,), whole at each turning point of the motion that lies farther from its mean.
    rate: (N,). is_clear: (N,) whether the rhythm stands out of the noise there.
    """

    phase: Array
    rate: Array
    is_clear: Array

    @property
    def mean_rate(self) -> float:
        return float(self.rate[self.is_clear].mean())


@dataclass(frozen=True)
class _Peak:
    """A peak of the periodogram, at `rate` cycles per sample.

    energy: above the flanks. floor: the flanks' power, as the variance of white noise.
    """

    rate: float
    energy: float
    floor: float


def find_rhythm(courses: Array, lowest: float = 0, highest: float = 1) -> Rhythm | None:
    """Find the strongest rhythm in `courses` (N, Q) with a rate in that range, or None.

    If it is a harmonic of a slower rhythm in the range, the slower one is returned.
    """
    courses = courses - courses.mean(axis=0)
    if not (peaks := _peaks(courses, lowest, highest)):
        return None
    strongest = max(peaks, key=lambda peak: peak.energy)
    rhythm = _demodulate(courses, strongest)
    for order in range(HARMONICS, 1, -1):
        if near := [
            p for p in peaks if abs(order * p.rate / rhythm.mean_rate - 1) < 2 * PEAK_WIDTH
        ]:
            slower = _demodulate(courses, max(near, key=lambda peak: peak.energy))
            lag = (order * slower.phase - rhythm.phase)[rhythm.is_clear]
            if abs(np.exp(2j * np.pi * lag).mean()) > MIN_COHERENCE:
                return slower
    return rhythm


def _peaks(courses: Array, lowest: float, highest: float) -> list[_Peak]:
    """Find where the periodogram stands above both of its flanks, as that of a drift never does."""
    count = len(courses)
    low, high = max(lowest * count, MIN_CYCLES), min(highest, HIGHEST_RATE) * count
    if low > high:
        return []
    window = np.hanning(count + 2)[1:-1, None]
    power = (abs(fft.rfft(courses * window, axis=0)) ** 2).sum(axis=1) / (window**2).sum()
    least, peaks = max(float(np.median(power)), 1e-12 * power.max(), 1e-300), []

    def between(start: float, stop: float) -> Array:
        return power[max(round(start), 0) : round(stop) + 1]

    for centre in np.geomspace(low, high, int(np.log(high / low) / RATE_STEP) + 2):
        half, gap, side = (
            max(PEAK_WIDTH * centre, 0.5),
            max(FLANK_GAP * centre, 2),
            max(FLANK_WIDTH * centre, 1),
        )
        top = between(centre - half, centre + half)
        flanks = (
            between(centre - gap - side, centre - gap),
            between(centre + gap, centre + gap + side),
        )
        floor = max(least, *(float(np.median(flank)) for flank in flanks if flank.size))
        # Under this window, two bins make one independent value, of two degrees of freedom.
        chance = special.fdtri(max(len(top), 2), sum(map(len, flanks)), 1 - FALSE_ALARM)
        if top.mean() <= PROMINENCE[0] * floor:
            continue
        rate = (round(centre - half) + np.average(np.arange(len(top)), weights=top)) / count
        is_prominent = top.mean() > min(chance, PROMINENCE[1]) * floor
        if is_prominent or _recurs(courses, 1 / rate):
            floor = floor if is_prominent else least  # then the flanks hold the rhythm, not noise
            peaks.append(_Peak(float(rate), float((top - floor).sum()), floor))
    return peaks


def _recurs(courses: Array, period: float) -> bool:
    """Whether the courses mostly return after about `period` samples, but not after half of that.

    An early beat shifts the phase, which splits the periodogram's peak and raises its flanks.
    This quantile of the differences overlooks the few that span such a beat.
    """

    def difference(lag: int) -> float:
        return float(np.quantile(((courses[lag:] - courses[:-lag]) ** 2).sum(axis=1), REGULAR))

    lags = np.unique(np.rint(period * (1 + PEAK_WIDTH * np.linspace(-3, 3, 13))).astype(int))
    return min(map(difference, lags)) < RECURRENCE * difference(round(period / 2))


def _demodulate(courses: Array, peak: _Peak) -> Rhythm:
    """Track the phase of a peak by complex demodulation, iterated about the phase found."""
    count, noise = len(courses), peak.floor / courses.shape[1]
    # A cosine of amplitude a in white noise has a phase of variance noise / (√π · width · a²).
    squared_amplitude = 4 * peak.energy / count
    needed = noise / (np.sqrt(np.pi) * squared_amplitude * (2 * np.pi * PHASE_NOISE) ** 2)
    width = float(np.clip(needed, SHORTEST_WINDOW / peak.rate, count))
    phase = peak.rate * np.arange(count)
    for remaining in (2, 1, 0):
        amplitudes = _local_amplitudes(courses, phase, width)
        pattern = np.linalg.eigh(amplitudes.T @ amplitudes.conj())[1][:, -1]
        along = amplitudes @ pattern.conj()
        phase = phase + np.unwrap(np.angle(along)) / (2 * np.pi)
        rate = _smoothed(np.gradient(phase)[:, None], width)[:, 0]
        if remaining:
            phase = np.cumsum(rate.clip(peak.rate / 2, min(2 * peak.rate, HIGHEST_RATE)))
    power = abs(along) ** 2
    is_clear = power >= min(10 * noise / width + 0.01 * power.max(), power.max())
    return Rhythm(phase - _turning_point(courses, phase), rate, is_clear)


def _local_amplitudes(courses: Array, phase: Array, width: float) -> Array:
    """Fit courses ≈ Re(amplitude · exp(2πi · phase)) + level around each sample: complex (N, Q).

    Fitting the three terms, unlike filtering, stays right up to both ends.
    """
    slow = _smoothed(courses, 1.5 * width)  # a bolus can be far stronger than the rhythm
    basis = np.stack([np.cos(2 * np.pi * phase), -np.sin(2 * np.pi * phase), 1 + 0 * phase], axis=1)
    products = basis[:, :, None] * np.hstack([basis, courses - slow])[:, None]
    sums = _smoothed(products.reshape(len(phase), -1), width).reshape(products.shape)
    fitted = np.linalg.solve(sums[..., :3] + 1e-6 * np.eye(3), sums[..., 3:])
    return fitted[:, 0] + 1j * fitted[:, 1]


def _smoothed(values: Array, width: float) -> Array:
    """Smooth `values` (N, M) along N with a Gaussian of standard deviation `width` samples."""
    size = fft.next_fast_len(len(values) + int(6 * width), real=True)
    gain = np.exp(-2 * (np.pi * width * fft.rfftfreq(size)) ** 2)[:, None]
    sums, weights = (
        fft.irfft(fft.rfft(each, size, axis=0) * gain, size, axis=0)[: len(values)]
        for each in (values, np.ones((len(values), 1)))
    )
    return np.asarray(sums / weights)


def _turning_point(courses: Array, phase: Array) -> float:
    """Return the phase of that extreme of the fundamental which lies farther from the mean."""
    orders = np.arange(1, HARMONICS + 1)
    amplitudes = np.exp(-2j * np.pi * np.outer(orders, phase)) @ courses
    both = -np.angle((amplitudes[0] ** 2).sum()) / (4 * np.pi) + np.array([0, 0.5])
    states = (np.exp(2j * np.pi * np.outer(both, orders)) @ amplitudes).real
    return float(both[np.linalg.norm(states, axis=1).argmax()])
