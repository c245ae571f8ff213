"""Estimating the background, which is what the scanner records when it is empty."""

from dataclasses import dataclass, field, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.context import Context
from mpirecon.data.recording import Recording, runs_of
from mpirecon.errors import InputError, ParameterError
from mpirecon.preprocess import compatibility, noise
from mpirecon.preprocess.averaging import Averager, mean_spectrum
from mpirecon.preprocess.background import feed_through
from mpirecon.preprocess.background.drift import Drift, learn_drift, with_scan_range
from mpirecon.preprocess.background.matching import fit_to_scan
from mpirecon.preprocess.background.pooling import pooled
from mpirecon.preprocess.compatibility import averaged_cycles
from mpirecon.preprocess.noise import Repeats
from mpirecon.preprocess.screening.clipping import find_clipping
from mpirecon.preprocess.screening.frames import Screened, screen_frames
from mpirecon.preprocess.screening.intrusions import intruding
from mpirecon.preprocess.screening.notes import Notes, name_channels
from mpirecon.preprocess.screening.statistics import period_statistics, spread_over

READING = "Reading the background"
PROBED_FRAMES = 6  # of a series, in which the drift's range is measured; few, as each costs a fit
# If removing the drift adds this many times a frame's noise, it dominates, and a warning says so.
NOISE_WARNING_RATIO = 2.0


@dataclass(frozen=True, eq=False)
class Background:
    """The background to subtract, and the statistics of the empty frames.

    levels: the spectra (B, P, C, K) to subtract at the frame numbers `centres` (B,).
    repeats: statistics of the empty periods, which give the noise even if nothing is subtracted.
    periods: (P,) how many of them stand behind a level.
    averaging_ratio: how many of the scan's periods have the noise of one of them, once averaged.
    approximate: whether the levels were recorded otherwise than the scan, and may be a little off.
    missing_reason: why there are no levels although the scan has empty frames, as a sentence.
    drift: the modes in which the empty frames vary beyond their noise, if they do.
    noise_share: (C, K), the share of their own noise that the levels keep once patches are pooled.
    """

    levels: Array = field(default_factory=lambda: np.empty(0))
    centres: Array = field(default_factory=lambda: np.empty(0))
    repeats: list[Repeats] = field(default_factory=list)
    periods: Array | float = np.inf
    averaging_ratio: float = 1.0
    approximate: bool = False
    is_noiseless: bool = False
    has_copies: bool = False
    missing_reason: str = ""
    drift: Drift | None = None
    noise_share: Array | float = 1.0

    @property
    def method(self) -> str | None:
        """The subtraction that is applied, as a value of `preprocess.background`."""
        return (None, "mean", "interpolate")[min(len(self.centres), 2)]

    @property
    def varies(self) -> bool:
        return any(patch.count > 1 for patch in self.repeats)

    @property
    def power(self) -> Array:
        """The power of the mean empty period, averaged over the patches; broadcasts to (C, K)."""
        if not self.repeats:
            return np.zeros(1)
        return np.mean(abs(mean_spectrum(self.repeats)) ** 2, axis=0)

    def lines(self, measured: Array) -> Array:
        """Mark the bins that hold feed-through; broadcasts to (C, K)."""
        return feed_through.lines(self.power, measured) if self.repeats else np.zeros(1, bool)

    def at(self, frames: Array) -> Array | float:
        """Interpolate the levels at `frames`, constant at the ends; broadcasts to (F, P, C, K)."""
        if len(self.centres) < 2:
            return self.levels if len(self.centres) else 0.0
        position = np.interp(frames, self.centres, np.arange(len(self.centres)))
        before = np.minimum(position.astype(int), len(self.centres) - 2)
        share = (position - before)[:, None, None, None]
        return (1 - share) * self.levels[before] + share * self.levels[before + 1]

    def mean_at(self, frames: Array) -> Array | float:
        """Average `at` over the frames: (P, C, K)."""
        hats = np.eye(len(self.centres))
        shares = [np.interp(frames, self.centres, hat).mean() for hat in hats]
        return np.tensordot(shares, self.levels, 1) if shares else 0.0


def find_background(
    scan: Screened, empty: Recording | None, settings: Preprocess, notes: Notes, context: Context
) -> Background:
    """Estimate the background from the scan `empty`, or else from the scan's own empty frames."""
    recording = scan.source.recording
    source, frames = _empty_frames(scan, empty, notes)
    subtracts = settings.background is not None and not recording.background_corrected
    interpolates = subtracts and settings.background == "interpolate"
    if interpolates and empty is None and len(runs_of(frames)) < 2:
        problem = "interpolation needs two or more blocks of empty frames in the scan itself"
        raise ParameterError("preprocess.background", f"{problem}; use mean")
    if interpolates and empty is not None:
        notes.warnings.append(
            f"The frames of {empty.name} have no times within the scan, so their mean is "
            "subtracted instead of interpolating."
        )
    if not frames.size:
        return Background()
    screened, drift = _screen(source, frames, scan, notes, context)
    if screened.dead or not screened.statistics:
        where = f" in {name_channels(screened.dead)}" if screened.dead else ""
        if empty is not None:
            raise InputError(f"{empty.name}: nothing was recorded{where}; give another empty scan")
        return Background(missing_reason=f"Nothing was written to the empty frames{where}.")
    averaging_ratio = averaged_cycles(source.recording.acquisition) / averaged_cycles(
        recording.acquisition
    )
    if not subtracts:
        drift = drift if settings.background else None
        return Background(repeats=screened.repeats, averaging_ratio=averaging_ratio, drift=drift)

    factor, approximate = fit_to_scan(screened, scan, notes)
    blocks = runs_of(frames) if interpolates and empty is None else [frames]
    blocks = [block for block in blocks if screened.source.counts(block[None]).all()] or [frames]
    statistics = [screened.repeats]
    if len(blocks[0]) < len(frames):
        statistics = [screened.source.statistics(block, context, READING) for block in blocks]
    statistics = [[patch.times(factor) for patch in block] for block in statistics]
    background = Background(
        np.stack([mean_spectrum(block) for block in statistics]),
        np.array([block.mean() for block in blocks]),
        [patch for block in statistics for patch in block],
        np.min([[patch.count for patch in block] for block in statistics], axis=0),
        averaging_ratio,
        approximate,
        screened.is_noiseless,
        "copied" in screened.left_out,
        drift=drift.times(factor) if drift else None,
    )
    has_own_patches = 1 < len(source.patches) == len(np.unique(source.patches))
    if has_own_patches and background.varies and not (drift or screened.is_noiseless):
        return _with_pooled_levels(background, source.recording.measured)
    return background


def with_range_of_drift(
    background: Background, scan: Screened, is_series: bool, valid: Array, notes: Notes
) -> Background:
    """Widen the drift to the range that the scan shows in the `valid` bins (C, K)."""
    if background.drift is None:
        return background
    if is_series:
        frames = spread_over(scan.frames_used, PROBED_FRAMES)
        frames = frames[scan.source.counts(frames[:, None]).all(axis=1)]
        spectra = scan.source.means(frames[:, None]) - background.at(frames)
    if not is_series or not len(spectra):
        spectra = (mean_spectrum(scan.repeats) - background.mean_at(scan.frames_used))[None]
    drift = with_scan_range(background.drift, spectra, valid)
    periods = np.min([patch.count for patch in drift.steady]) * background.averaging_ratio
    if (ratio := np.sqrt(drift.leverage / periods)) > NOISE_WARNING_RATIO:
        notes.warnings.append(
            "The background drifts farther during the scan than the empty frames show, so removing "
            f"it brings {ratio:.0f} times the noise of a frame, and some may be left. Record empty "
            "frames for as long as the scan lasts, or both before and after it."
        )
    return replace(background, drift=drift)


def _with_pooled_levels(background: Background, measured: Array) -> Background:
    valid = np.broadcast_to(measured, background.levels.shape[2:])
    floor = noise.floor_of_repeats(background.repeats, valid)
    exempt = ~valid | background.lines(measured)
    levels, share = pooled(background.levels, floor / np.max(background.periods), exempt)
    return replace(background, levels=levels, noise_share=share)


def _empty_frames(
    screened: Screened, empty: Recording | None, notes: Notes
) -> tuple[Averager, Array]:
    scan, recording = screened.source, screened.source.recording
    if empty is None:
        return Averager(
            recording, scan.patches, scan.channels, delays=screened.lasting_delays()
        ), recording.background_frames
    if recording.background_corrected:
        notes.warnings.append(
            f"The scan is background-corrected already, so {empty.name} only gives the noise."
        )
    elif recording.background_frames.size:
        notes.warnings.append(
            f"{empty.name} is the background; the scan's own empty frames are not used."
        )
    patches = compatibility.matching_patches(recording, scan.patches, scan.channels, empty)
    # A file that flags some frames as empty may hold tracer in the others.
    frames = empty.background_frames if empty.is_background.any() else empty.foreground_frames
    return Averager(empty, patches, scan.channels), frames


def _screen(
    source: Averager, frames: Array, scan: Screened, notes: Notes, context: Context
) -> tuple[Screened, Drift | None]:
    """Screen the empty frames, and learn their drift.

    In a noiseless simulation, zeros and copies are no faults.
    """
    recording, blocks = source.recording, runs_of(frames)
    screened = screen_frames(source, frames, len(blocks) == 1, context, READING)
    if screened.dead or not screened.statistics:
        if noise.is_noiseless(mean_spectrum(scan.repeats), scan.source.recording.measured):
            screened = screen_frames(source, frames[:1], False, context, READING, most_passes=1)
        return screened, None
    if drift := learn_drift(screened.source, screened.statistics):
        floor = noise.floor_of_repeats(
            drift.steady, np.tile(recording.measured, (len(source.channels), 1))
        )
        variance = np.where(drift.modes.any(axis=(0, 1)) & (floor > 0), floor, np.inf)
        masks = [intruding(screened.source, own, variance, blocks) for own in screened.statistics]
        if screened.leave_out("intruding", masks):
            screened.statistics = period_statistics(screened.source, frames, context, READING)
            drift = learn_drift(screened.source, screened.statistics)
    if not screened.is_noiseless:
        is_own = recording is scan.source.recording
        notes.warnings += screened.messages("" if is_own else f" of {recording.name}")
        notes.faults += [] if notes.faults else find_clipping(screened, " of the empty frames")
    return screened, drift
