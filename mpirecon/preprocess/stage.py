"""From a raw scan to its spectra, with the noise of every bin."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.axes import per_axis
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.recording import Recording, SystemMatrix, TransferFunction
from mpirecon.data.signal import Signal, Spectrum, Timing
from mpirecon.errors import ParameterError, ScanError
from mpirecon.physics.sequence import AXIS_NAMES, ScanSequence
from mpirecon.preprocess import noise, selection, transfer
from mpirecon.preprocess.averaging import Averager, mean_spectrum
from mpirecon.preprocess.background import Background, find_background

NOISE_FLOOR = 3e-6  # of the strongest bin: the model's own accuracy, for data without noise
REFERENCE_CANDIDATES = 24
FEED_THROUGH_HARMONICS = 30


@dataclass(frozen=True, eq=False)
class Companions:
    """What other files say about a scan. The arrays hold the chosen channels alone."""

    empty: Recording | None = None
    transfer_function: TransferFunction | None = None
    calibration: SystemMatrix | None = None
    snr: Array | None = None


def geometry(scan: Recording, config: Config) -> tuple[Array, ScanSequence, tuple[int, ...]]:
    """The chosen patches, their sequence, and the chosen channels."""
    patches = selection.choose_patches(scan.acquisition, config.preprocess)
    sequence = scan.acquisition.sequence(patches, selection.gradient_factors(config.preprocess))
    return patches, sequence, selection.choose_channels(scan, sequence, config.preprocess)


def preprocess(scan: Recording, others: Companions, config: Config, context: Context) -> Signal:
    """spectrum = (mean of the frames − background) / transfer function, with each bin's noise."""
    settings = config.preprocess
    patches, sequence, channels = geometry(scan, config)
    groups = selection.choose_frames(scan, settings, context)
    threshold = per_axis(settings.snr_threshold, channels, "preprocess.snr_threshold")
    source = Averager(scan, patches, channels)
    background = find_background(source, others.empty, settings, context)
    foreground = source.statistics(groups.ravel(), context, "Reading the scan")

    chain = transfer.analog_response(
        scan, others.transfer_function, channels, sequence.omega, config, context
    )
    if others.calibration is not None:
        chain = transfer.model_response(scan, others.calibration, chain, channels, config, context)
    scale = transfer.reciprocal(chain)
    valid = (scale != 0) & scan.measured & (others.empty is None or others.empty.measured)
    valid[:, [0, -1]] = False  # a coil sees no constant, and the last bin may have no phase
    if not valid.any():
        raise ScanError("the transfer function is 0 in every measured bin; give another, or none")

    centres = groups.mean(axis=1)
    mean = mean_spectrum(foreground) - background.mean_at(centres)
    fast, slow = _variance(foreground, background, mean, scale, valid, len(groups) > 1, context)

    def deviation(frames: int) -> Array:
        """The noise of an average over that many frames, (P, C, K)."""
        share = 1 / (frames * source.repeats) + 1 / background.periods
        floor = NOISE_FLOOR * abs(mean * scale * valid).max()
        return np.sqrt(share[:, None, None] * fast + slow + floor**2 + 1e-200)

    def read(start: int, stop: int) -> Array:
        return source.means(groups[start:stop]) - background.at(centres[start:stop])

    harmonic = settings.high_pass_harmonic
    if harmonic == "auto":
        is_ideal = scan.background_corrected and not background.repeats and (chain == 1).all()
        harmonic = 0 if is_ideal else 1
    usable = valid & (sequence.omega / (2 * np.pi) >= high_pass_frequency(sequence, harmonic))
    if not scan.background_corrected and not len(background.centres):
        usable &= ~_feed_through_bins(sequence, context)
    if not usable.any():
        raise ParameterError("preprocess.high_pass_harmonic", "it leaves no bin; lower it")

    raw = Frames.of(mean[None]) if len(groups) == 1 else Frames(len(groups), mean.shape, read)
    image_noise, mean_noise = deviation(groups.shape[1]), deviation(groups.size)
    reference = _strongest(raw, usable * abs(scale) / image_noise)
    # The whole series usually tells the most about the chain, but not if a bolus is brief.
    views = [(mean * scale, mean_noise), (reference * scale, image_noise)]
    spectrum, level = max(views, key=lambda view: np.linalg.norm(usable * view[0] / view[1]))
    snr = valid * abs(spectrum) / level
    kept = usable & ((snr if others.snr is None else others.snr) >= threshold[:, None])
    kept = np.broadcast_to(kept, snr.shape)
    if not kept.any():
        problem = f"it leaves no bin, since the highest SNR is {snr.max():.3g}; lower it"
        raise ParameterError("preprocess.snr_threshold", problem)

    correction = kept * scale
    resolved = {
        "preprocess.high_pass_harmonic": harmonic,
        "preprocess.channels": [AXIS_NAMES[channel] for channel in channels],
        "preprocess.frames_per_image": groups.shape[1],
    }
    if settings.analog_transfer_function == "auto":
        resolved["preprocess.analog_transfer_function"] = scan.transfer_function is not None
    duration, hybrid = scan.acquisition.frame_duration, others.calibration is not None
    return Signal(
        sequence,
        channels,
        raw.map(lambda spectra: spectra * correction),
        reference * correction,
        np.where(kept, image_noise, np.inf),
        snr,
        # A threshold favours bins whose noise happens to be large, so estimates go without it.
        Spectrum(spectrum, np.where(usable, level, np.inf)),
        Timing(groups[:, 0] * duration, groups.shape[1] * duration, groups.shape[1]),
        "calibration samples/s" if hybrid else scan.unit,
        Findings(resolved, {}, {"hybrid": hybrid, "simulated": scan.simulated}),
        transfer=chain,
        precorrected=scan.transfer_function_corrected,
    )


def high_pass_frequency(sequence: ScanSequence, harmonic: float) -> float:
    """The paper's f_HP in Hz."""
    return float(np.floor(sequence.drive_frequencies.max() * harmonic) + 100) if harmonic else 0.0


def _variance(
    foreground: list[noise.Repeats],
    background: Background,
    mean: Array,
    scale: Array,
    valid: Array,
    is_series: bool,
    context: Context,
) -> tuple[Array, Array | float]:
    """The variance of one period that averages out, and that which stays: (C, K) each."""
    if any(patch.count > 1 for patch in background.repeats):
        fast, slow = noise.variance_of_repeats(background.repeats, scale, valid)
        return fast, slow if len(background.centres) == 1 else 0.0
    # A tracer that moves would pass for noise in the differences between frames.
    if any(patch.count > 1 for patch in foreground) and not is_series:
        context.warn("With too few background frames, the noise is taken from the scan's repeats.")
        return noise.variance_of_repeats(foreground, scale, valid)[0], 0.0
    context.warn("With too few background frames, the noise is taken from the highest bins.")
    share = 1 / np.array([patch.count for patch in foreground]) + 1 / background.periods
    return noise.variance_of_spectrum(mean / np.sqrt(share)[:, None, None], scale, valid), 0.0


def _feed_through_bins(sequence: ScanSequence, context: Context) -> Array:
    """The pure drive harmonics (K,), which hold the feed-through when nothing is subtracted."""
    bins = np.zeros(len(sequence.omega), bool)
    advice = "No background is subtracted; give an empty scan with --background."
    if len(set(sequence.drive_bins)) > 1:  # with a single tone there would be no other bins
        harmonics = np.outer(sequence.drive_bins, np.arange(1, FEED_THROUGH_HARMONICS + 1))
        bins[harmonics[harmonics < len(bins)]] = True
        advice += " Until then the pure drive harmonics are left out, which costs resolution."
    context.warn(advice)
    return bins


def _strongest(spectra: Frames, weights: Array) -> Array:
    """Of some frames spread over the series, the one with the most weighted power."""
    picks = np.unique(np.linspace(0, spectra.count - 1, REFERENCE_CANDIDATES).astype(int))
    candidates = (spectra.read(pick, pick + 1)[0] for pick in picks)
    return max(candidates, key=lambda spectrum: float(np.linalg.norm(spectrum * weights)))
