"""Averaging the screened frames, subtracting the background, and estimating the noise."""

from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.data.signal import Timing
from mpirecon.preprocess import noise, noise_level
from mpirecon.preprocess.averaging import mean_spectrum
from mpirecon.preprocess.background import feed_through
from mpirecon.preprocess.background.estimate import Background
from mpirecon.preprocess.motion.states import MotionStates, find_motion
from mpirecon.preprocess.noise_level import NoiseLevel
from mpirecon.preprocess.reference import likely_images
from mpirecon.preprocess.screening import changes
from mpirecon.preprocess.screening.frames import Screened
from mpirecon.preprocess.screening.notes import Notes
from mpirecon.preprocess.screening.scan import Images

NOISE_FLOOR = 3e-6  # of the strongest bin: the model's own accuracy, for data without noise


@dataclass(frozen=True, eq=False)
class AveragedScan:
    """The averaged spectra of a scan, with their noise.

    spectra: (P, C, K) of each image, as stored. mean: that of all images. image_noise, mean_noise:
    (P, C, K) standard deviations of the two after the transfer function. tracer_only: (C, K) marks
    the usable bins without feed-through. likely: the indices of the candidates for the strongest
    image.
    """

    spectra: Frames
    mean: Array
    image_noise: Array
    mean_noise: Array
    noise_source: str
    tracer_only: Array
    timing: Timing
    likely: Array


def average(
    scan: Screened,
    images: Images | MotionStates,
    background: Background,
    scale: Array,
    valid: Array,
    usable: Array,
    notes: Notes,
    context: Context,
) -> AveragedScan:
    """Average the frames of each image, subtract the background, and estimate the noise.

    `scale` (C, K) undoes the transfer function in the `valid` bins, which include the `usable`.
    """
    recording = scan.source.recording
    is_series = isinstance(images, MotionStates) or len(images.groups) > 1
    mean = mean_spectrum(scan.repeats) - background.mean_at(scan.frames_used)
    level = noise_level.measure_noise(scan.repeats, is_series, background, mean, scale, valid)
    lines = background.lines(recording.measured) & valid
    still = []
    if scan.varies and not is_series:
        tolerance = np.where(
            usable, feed_through.LARGEST_DRIFT**2 * background.power * lines, np.inf
        )
        tolerance += background.drift.variance if background.drift else 0
        level, change = _compare_repeats(scan, level, mean, scale, valid, tolerance, notes)
        if change >= changes.DOUBTFUL_CHANGE:
            motion = find_motion(scan, background, usable, (0, np.inf), context)
            frames, has_repeats = len(scan.frames_used), bool(scan.source.repeats.max() > 1)
            rate = motion.rate if motion else None
            notes.faults.append(changes.find_change(change, frames, has_repeats, rate))
        still = [] if change else scan.repeats
    if not background.is_noiseless:
        level = noise_level.with_drift(level, still, background, scale, lines, usable, notes)

    floor = (NOISE_FLOOR * abs(mean * scale * valid).max()) ** 2 + 1e-200
    periods = np.array([patch.count for patch in scan.repeats])
    if isinstance(images, MotionStates):
        spectra, per_image, timing = Frames.of(images.spectra), images.periods, images.timing
        likely = np.arange(spectra.count)
    else:
        frames, duration = images.groups.shape[1], recording.acquisition.frame_duration
        spectra = _series(scan, images, background) if is_series else Frames.of(mean[None])
        per_image = frames * scan.source.repeats if is_series else periods
        timing = Timing(images.groups[:, 0] * duration, frames * duration, frames)
        likely = likely_images(scan, images.groups)
    return AveragedScan(
        spectra,
        mean,
        np.sqrt(level.variance(per_image) + floor),
        np.sqrt(level.variance(periods) + floor),
        level.source,
        usable & ~lines & feed_through.mixing_bins(recording.acquisition),
        timing,
        likely,
    )


def _series(scan: Screened, images: Images, background: Background) -> Frames:
    def read(start: int, stop: int) -> Array:
        rows, shown = np.unique(images.shown[start:stop], return_inverse=True)
        means = scan.source.means(images.groups[rows])
        means -= background.at(images.groups[rows].mean(axis=1))
        return means if len(rows) == len(shown) else means[shown]

    return Frames(len(images.groups), mean_spectrum(scan.repeats).shape, read)


def _compare_repeats(
    scan: Screened,
    level: NoiseLevel,
    mean: Array,
    scale: Array,
    valid: Array,
    tolerance: Array,
    notes: Notes,
) -> tuple[NoiseLevel, float]:
    """Compare the scan's repeats with the noise level.

    Returns the level, raised if they are noisier, and the relative change of the sample.
    `tolerance` (C, K) is the variance that each bin may have on top of the noise.
    """
    variance = noise.floor_of_repeats(scan.repeats, valid)
    gain, excess = np.where(valid, abs(scale) ** 2, 1), np.ones(1)
    if level.source == noise_level.EMPTY_FRAMES:
        excess = noise_level.excess_noise(level, variance * gain, valid)
        variance = level.period * excess / gain
    least = (NOISE_FLOOR * abs(mean * valid).max()) ** 2 + 1e-200
    change = changes.relative_change(scan.repeats, mean, variance + least + tolerance)
    if excess.max() > 1 and change < changes.DOUBTFUL_CHANGE:  # which would explain the scatter
        notes.warnings.append(
            f"The scan's frames are {np.sqrt(excess.max()):.2g} times as noisy as the empty ones, "
            "so the noise is raised to theirs."
        )
        level = replace(level, period=level.period * excess)
    return level, change
