"""The noise of a scan's averages, from the best source that it has."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mpirecon.arrays import Array
from mpirecon.preprocess import noise
from mpirecon.preprocess.background.estimate import Background
from mpirecon.preprocess.background.feed_through import ASSUMED_DRIFT, LARGEST_DRIFT
from mpirecon.preprocess.noise import Repeats
from mpirecon.preprocess.screening.notes import Notes

EXCESS_NOISE_RATIO = 2  # of variances; a smaller excess may be the error of the two estimates
DRIFT_PERIODS = 4  # the fewest of the scan's own periods from which a drift is estimated
STRONGEST_LINES = 5  # of the feed-through that measure its drift, since tracer hardly changes them
EMPTY_FRAMES, REPEATS, HIGHEST_BINS = "empty frames", "scan's repeats", "highest bins"


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """Variances after the transfer function, each broadcasting to (P, C, K).

    period: of one period of the scan. background: of what is subtracted. drift: of the
    feed-through between the two, which averaging does not reduce. source: where `period` is from.
    """

    period: Array
    background: Array
    drift: Array | float
    source: str

    def variance(self, periods: Array) -> Array:
        """Return the variance (P, C, K) of a mean over `periods` (P,) periods of each patch."""
        return self.period / periods[:, None, None] + self.background + self.drift


def measure_noise(
    scan: list[Repeats],
    is_series: bool,
    background: Background,
    mean: Array,
    scale: Array,
    valid: Array,
) -> NoiseLevel:
    """Estimate the noise from the empty frames, else the repeats, else the highest bins.

    `mean` (P, C, K) is the scan's mean without background. `scale` (C, K) undoes the receive chain.
    """
    share = np.reshape(1 / (background.periods * background.averaging_ratio), (-1, 1, 1))
    if background.varies:
        empty = background.drift.steady if background.drift else background.repeats
        fast, slow = noise.variance_of_repeats(empty, scale, valid)
        if background.drift:
            slow = slow * background.lines(valid.sum(axis=0) > 0)
            share = share * (1 + background.drift.leverage)
        fast, drift = (
            fast * background.averaging_ratio,
            slow if background.method == "mean" else 0.0,
        )
        return NoiseLevel(fast, fast * share * background.noise_share, drift, EMPTY_FRAMES)
    counts = np.array([patch.count for patch in scan])[:, None, None]
    # A tracer that moves would pass for noise in the differences between frames.
    if counts.max() > 1 and not is_series:
        fast = noise.variance_of_repeats(scan, scale, valid)[0]
        return NoiseLevel(fast, fast * share, 0.0, REPEATS)
    fast = noise.variance_of_spectrum(mean / np.sqrt(1 / counts + share), scale, valid)
    if background.repeats:  # between its lines, one empty period shows where there is more
        quiet = valid & ~background.lines(valid.sum(axis=0) > 0)
        floor = noise.floor_of_empty_period(background.power, quiet) * background.averaging_ratio
        fast = np.where(
            floor * abs(scale) ** 2 > EXCESS_NOISE_RATIO * fast, floor * abs(scale) ** 2, fast
        )
    return NoiseLevel(fast, fast * share, 0.0, HIGHEST_BINS)


def excess_noise(level: NoiseLevel, floor: Array, valid: Array) -> Array:
    """Return by how much (C, 1) the repeats' `floor` (C, K) clearly exceeds the level, or 1."""
    excess = np.ones((len(valid), 1))
    for channel, usable in enumerate(valid & (level.period > 0)):
        upper = np.flatnonzero(usable)[usable.sum() // 2 :]
        if upper.size:
            ratio = np.median(floor[channel, upper] / level.period[channel, upper])
            excess[channel] = ratio if ratio > EXCESS_NOISE_RATIO + 20 / np.sqrt(upper.size) else 1
    return excess


def with_drift(
    level: NoiseLevel,
    still: list[Repeats],
    background: Background,
    scale: Array,
    lines: Array,
    usable: Array,
    notes: Notes,
) -> NoiseLevel:
    """Add the drift of the feed-through in `lines` (C, K) that the empty frames do not show.

    `still` holds the scan's statistics if its sample keeps still, and is empty otherwise.
    """
    if background.method is None or not (lines & usable).any():
        return level
    power = lines * background.power * abs(scale) ** 2
    assumed, freedom = ASSUMED_DRIFT**2 * power, sum(patch.count - 1 for patch in still)
    drift = np.maximum(level.drift, assumed * background.approximate)
    remedy = (
        "so the drive's harmonics get less weight. Record ten or more empty frames both before "
        "and after the sample, and set preprocess.background=interpolate."
    )
    if freedom >= DRIFT_PERIODS - 1 and background.method == "mean":
        seen = abs(scale) ** 2 * sum(patch.scatter for patch in still) / freedom
        expected = (level.period + drift / 4) * special.gammainccinv(freedom, 1e-6) / freedom
        jitter = abs(scale) ** 2 * sum(patch.steps for patch in still) / (2 * freedom)
        expected = np.maximum(expected, 1.5 * jitter)
        expected += background.drift.variance * abs(scale) ** 2 if background.drift else 0
        # Tracer that moves also changes some lines, but the strongest hardly at all.
        strongest = lines & (power >= np.sort(power[lines])[-STRONGEST_LINES:][0])
        share = min(10 * float(np.median(seen[strongest] / power[strongest])), LARGEST_DRIFT**2)
        if (drifting := usable & (seen > 2 * expected) & (seen < share * power)).any():
            # A steady drift moves the mean from the next empty frame by √3 standard deviations.
            drift = np.where(drifting, 4 * seen, drift)
            notes.warnings.append(
                f"The feed-through drifts more than the empty frames show, {remedy}"
            )
    elif not background.varies:
        is_reported = background.approximate or background.has_copies
        if (usable & (assumed > level.period + level.background)).any() and not is_reported:
            notes.warnings.append(
                f"One empty frame cannot show how the feed-through drifts, {remedy}"
            )
        drift = np.maximum(drift, assumed)
    return replace(level, drift=drift)
