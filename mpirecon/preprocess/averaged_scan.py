"""A scan's sound frames without their background, and the noise of their averages."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.frames import Frames
from mpirecon.preprocess import feed_through, noise, noise_level
from mpirecon.preprocess.averaging import mean_spectrum
from mpirecon.preprocess.background import Background
from mpirecon.preprocess.noise_level import NoiseLevel
from mpirecon.preprocess.screening import changes
from mpirecon.preprocess.screening.frames import Screened
from mpirecon.preprocess.screening.notes import Notes
from mpirecon.preprocess.screening.scan import Images

NOISE_FLOOR = 3e-6  # of the strongest bin: the model's own accuracy, for data without noise


@dataclass(frozen=True, eq=False)
class AveragedScan:
    """spectra: (P, C, K) of each image, as stored. mean: that of all.

    image_noise, mean_noise: (P, C, K) standard deviations of the two after the
    transfer function. tracer_only: (C, K) marks the usable bins that hold no feed-through.
    """

    spectra: Frames
    mean: Array
    image_noise: Array
    mean_noise: Array
    noise_source: str
    tracer_only: Array


def average(
    scan: Screened,
    images: Images,
    background: Background,
    scale: Array,
    valid: Array,
    usable: Array,
    notes: Notes,
) -> AveragedScan:
    """scale: (C, K) undoes the transfer function in the `valid` bins, which hold the `usable`."""
    source, recording, groups = scan.source, scan.source.recording, images.groups
    is_series = len(groups) > 1
    mean = mean_spectrum(scan.repeats) - background.mean_at(scan.frames_used)
    level = noise_level.measure_noise(scan.repeats, is_series, background, mean, scale, valid)
    lines = background.lines(recording.measured) & valid
    still = []
    if scan.varies and not is_series:
        leeway = np.where(usable, feed_through.LARGEST_DRIFT**2 * background.power * lines, np.inf)
        level, change = _compare_repeats(scan, level, mean, scale, valid, leeway, notes)
        notes.faults += changes.find_change(
            change, len(scan.frames_used), bool(source.repeats.max() > 1)
        )
        still = [] if change else scan.repeats
    if not background.is_noiseless:
        level = noise_level.with_drift(level, still, background, scale, lines, usable, notes)

    def read(start: int, stop: int) -> Array:
        rows, shown = np.unique(images.shown[start:stop], return_inverse=True)
        means = source.means(groups[rows])
        means -= background.at(groups[rows].mean(axis=1))
        return means if len(rows) == len(shown) else means[shown]

    floor = (NOISE_FLOOR * abs(mean * scale * valid).max()) ** 2 + 1e-200
    periods = np.array([patch.count for patch in scan.repeats])
    per_image = groups.shape[1] * source.repeats if is_series else periods
    return AveragedScan(
        Frames(len(groups), mean.shape, read) if is_series else Frames.of(mean[None]),
        mean,
        np.sqrt(level.variance(per_image) + floor),
        np.sqrt(level.variance(periods) + floor),
        level.source,
        usable & ~lines & feed_through.mixing_bins(recording.acquisition),
    )


def _compare_repeats(
    scan: Screened,
    level: NoiseLevel,
    mean: Array,
    scale: Array,
    valid: Array,
    leeway: Array,
    notes: Notes,
) -> tuple[NoiseLevel, float]:
    """The noise with what the scan's repeats add, and by what share the sample changes.

    `leeway` (C, K) is the variance that each bin may have on top of the noise.
    """
    floor, gain = noise.floor_of_repeats(scan.repeats, valid), np.where(valid, abs(scale) ** 2, 1)
    own = Notes()
    raised = noise_level.with_own_noise(level, floor * gain, valid, own)
    variance = raised.period / gain if level.source == noise_level.EMPTY_FRAMES else floor
    least = (NOISE_FLOOR * abs(mean * valid).max()) ** 2 + 1e-200
    change = changes.relative_change(scan.repeats, mean, variance + least + leeway)
    if change >= changes.DOUBTFUL_CHANGE:  # then that is the cause of the scatter
        return level, change
    notes.mended += own.mended
    return raised, change
