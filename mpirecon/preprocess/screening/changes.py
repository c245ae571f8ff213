"""Detecting repeats that differ: a sample that moves, and periods with other fields."""

import numpy as np
from scipy import special

from mpirecon.arrays import Array
from mpirecon.data.verdict import Level, Verdict
from mpirecon.errors import ScanError
from mpirecon.preprocess.averaging import Averager
from mpirecon.preprocess.background import feed_through
from mpirecon.preprocess.noise import Repeats, mean_power
from mpirecon.preprocess.screening.statistics import silent_channels, spread_over, weights_of

DOUBTFUL_CHANGE = 0.1  # RMS share of the tracer's signal from which the average is visibly blurred
BAD_CHANGE = 0.4  # the share from which the average resembles no single frame
COMPARED_PATCHES = 4  # a sample, since missing offsets concern all patches alike
COMPARED_PERIODS = 8  # of each patch, compared pair by pair
COMPARED_FRAMES = 4  # successive ones, so that a slow change of the sample does not count
MIN_VARYING_BINS = 8  # fewer suggest interference, since a motion changes many bins
PERIOD_VARIANCE_RATIO = 3  # of the variance between frames, which equal periods would about match
PERIODS_DIFFER = (
    "the periods of a frame clearly differ, although the header gives them the same fields, so "
    "they cannot be averaged; give each period's offset with preprocess.offsets"
)


def check_periods_agree(source: Averager) -> None:
    """Refuse periods of one patch that differ from each other far more than from frame to frame.

    A moving sample does the opposite. With a single frame, `find_change` has to tell.
    """
    frames, measured = source.recording.foreground_frames, source.recording.measured
    start = max(len(frames) - COMPARED_FRAMES, 0) // 2
    frames = frames[start : start + COMPARED_FRAMES]
    mixing = feed_through.mixing_bins(source.recording.acquisition)
    for patch in spread_over(np.flatnonzero(source.repeats > 1), COMPARED_PATCHES):
        # Evenly spaced periods could all fall on the same phase of a pattern.
        numbers = np.random.default_rng(0).permutation(source.numbers(frames, patch), axis=1)
        numbers = numbers[:, :COMPARED_PERIODS]
        spectra = source.pick(numbers.ravel()).reshape(*numbers.shape, len(source.channels), -1)
        spectra = spectra[~(silent_channels(spectra).min(axis=2).max(axis=1))]
        if len(spectra) < 2:
            continue
        spectra *= mixing * weights_of(spectra[:, 0], measured)[1]
        between_frames = np.median(mean_power(np.diff(spectra, axis=0)))
        pairs = np.stack([mean_power(spectra - spectra[:, [one]]) for one in range(len(numbers.T))])
        differ = pairs.min(axis=1) > PERIOD_VARIANCE_RATIO * max(between_frames, 2)
        if differ.sum() >= len(differ) * (len(differ) - 1) / 3:
            raise ScanError(PERIODS_DIFFER)


def relative_change(patches: list[Repeats], tracer: Array, variance: Array) -> float:
    """Estimate the periods' RMS change beyond noise, as a share of the signal; 0 if unclear.

    tracer: their mean less the background, (P, C, K). variance: (C, K) of one period; inf in
    the bins that are not to be used.
    """
    counts = np.array([patch.count for patch in patches])[:, None, None]
    power = abs(tracer) ** 2 / variance
    scatter = np.stack([patch.scatter for patch in patches]) / variance
    # Motion can cancel in the mean. Interference scatters too, but in a few bins only.
    varying = scatter > 2 * special.gammainccinv(np.maximum(counts - 1, 1), 1e-6)
    varying &= varying.any(axis=(0, 1)).sum() >= MIN_VARYING_BINS
    strong = (varying | (power * counts > 10)) & (counts > 1)
    freedom = (strong * (counts - 1)).sum()
    excess = scatter[strong].sum() - freedom
    if excess <= 0.3 * freedom + 8 * np.sqrt(freedom):
        return 0.0
    return float(np.sqrt(excess / (excess + (power * counts)[strong].sum())))


def find_change(change: float, frames: int, has_repeats: bool, rate: float | None) -> Verdict:
    """Build the verdict on an average of `frames` frames with that `relative_change`.

    rate: in Hz, if the change is periodic.
    """
    level: Level = "bad" if change > BAD_CHANGE else "doubtful"
    if rate:
        return Verdict(
            level,
            f"The sample moves periodically, at {rate:.3g} Hz and by {change:.0%} of the signal, "
            "so the average is blurred.",
            "Set preprocess.motion_states=8 to get an image for each phase of the motion, or "
            "preprocess.frames_per_image to get a time series.",
        )
    if frames == 1 and change > BAD_CHANGE:
        raise ScanError(PERIODS_DIFFER)
    repeats = "frames" if frames > 1 else "periods"
    remedies = ["Set preprocess.frames_per_image to get a time series."] * (frames > 1)
    remedies += ["If a frame's periods cover different patches, give preprocess.offsets."] * (
        has_repeats
    )
    return Verdict(
        level,
        f"The sample moves or changes during the scan: the {repeats} differ by {change:.0%} of "
        "the signal, so their average is blurred.",
        " ".join(remedies),
    )
