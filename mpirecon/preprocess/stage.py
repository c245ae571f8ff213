"""From a raw scan to its spectra, with the noise of every bin."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.axes import per_axis
from mpirecon.config.model import Config
from mpirecon.context import Context, log
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.recording import Recording, SystemMatrix, TransferFunction
from mpirecon.data.signal import Signal, Spectrum
from mpirecon.errors import ParameterError, ScanError
from mpirecon.physics.sequence import AXIS_NAMES, ScanSequence
from mpirecon.preprocess import feed_through, noise_level, selection, transfer
from mpirecon.preprocess.averaged_scan import AveragedScan, average
from mpirecon.preprocess.averaging import Averager
from mpirecon.preprocess.background import Background, find_background, with_range_of_drift
from mpirecon.preprocess.drift import subtract_drift
from mpirecon.preprocess.motion import sort_by_phase
from mpirecon.preprocess.reference import strongest
from mpirecon.preprocess.screening.changes import check_periods_agree
from mpirecon.preprocess.screening.channels import without_tracer
from mpirecon.preprocess.screening.notes import Notes, name_channels
from mpirecon.preprocess.screening.scan import screen_scan

NO_BACKGROUND = "No background is subtracted; give an empty scan with --background."
NO_HARMONICS = "Until then the pure drive harmonics are left out, which costs resolution."


@dataclass(frozen=True, eq=False)
class Companions:
    """The inputs from other files than the scan. The arrays hold the chosen channels alone.

    is_clean(sequence, channels, spectrum, harmonics) tests for feed-through with a model.
    """

    empty: Recording | None = None
    transfer_function: TransferFunction | None = None
    calibration: SystemMatrix | None = None
    snr: Array | None = None
    is_clean: Callable[[ScanSequence, tuple[int, ...], Spectrum, Array], bool] | None = None


def geometry(scan: Recording, config: Config) -> tuple[Array, ScanSequence, tuple[int, ...]]:
    """Return the chosen patches, their sequence, and the chosen channels."""
    patches = selection.choose_patches(scan.acquisition, config.preprocess)
    sequence = scan.acquisition.sequence(patches, selection.gradient_factors(config.preprocess))
    return patches, sequence, selection.choose_channels(scan, sequence, config.preprocess)


def preprocess(scan: Recording, others: Companions, config: Config, context: Context) -> Signal:
    """spectrum = (mean of the sound frames − background) / transfer function, with its noise."""
    patches, sequence, channels = geometry(scan, config)
    groups = selection.choose_frames(scan, config.preprocess, context)
    threshold = per_axis(config.preprocess.snr_threshold, channels, "preprocess.snr_threshold")
    source = Averager(scan, patches, channels)
    if not config.preprocess.motion_states:
        check_periods_agree(source)
    chain = transfer.analog_response(
        scan, others.transfer_function, channels, sequence.omega, config, context
    )
    if others.calibration is not None:
        chain = transfer.model_response(scan, others.calibration, chain, channels, config, context)
    job = _Job(sequence, groups, channels, chain, threshold, others, config, context)
    return job.signal(source, Notes())


def high_pass_frequency(sequence: ScanSequence, harmonic: float) -> float:
    """The paper's f_HP in Hz."""
    return float(np.floor(sequence.drive_frequencies.max() * harmonic) + 100) if harmonic else 0.0


@dataclass(frozen=True, eq=False)
class _Job:
    """The preprocessing of one scan, which starts again if a channel is dropped.

    `chain` (C, K) and `threshold` (C,) are those of all `chosen` channels.
    """

    sequence: ScanSequence
    groups: Array
    chosen: tuple[int, ...]
    chain: Array
    threshold: Array
    others: Companions
    config: Config
    context: Context

    def signal(self, source: Averager, notes: Notes) -> Signal:
        scan, settings, context = source.recording, self.config.preprocess, self.context
        steady = len(self.groups) == 1 and not settings.motion_states
        screened, images = screen_scan(source, self.groups, steady, notes, context)
        background = find_background(screened, self.others.empty, settings, notes, context)
        channels = screened.source.channels
        rows = [self.chosen.index(channel) for channel in channels]
        scale = transfer.reciprocal(self.chain[rows])
        harmonic = self._high_pass_harmonic(scan, background)
        valid, usable = self._bins(scan, scale, harmonic, background, notes)
        is_series = len(self.groups) > 1
        background = with_range_of_drift(background, screened, is_series, usable, notes)
        states = None
        if settings.motion_states:
            states = sort_by_phase(screened, background, usable, settings, context)
        averaged = average(
            screened, states or images, background, scale, valid, usable, notes, context
        )
        drift = background.drift.modes if background.drift else None
        reference, clearest, level = _reference_spectra(averaged, drift, scale, usable)
        snr = valid * abs(clearest.values) / level
        driven = np.isin(channels, self.sequence.drive_axes)
        if (silent := without_tracer(snr, averaged.tracer_only, driven)).any():
            live = tuple(np.array(channels)[~silent].tolist())
            return self.signal(replace(source, channels=live), Notes([self._no_tracer(live)]))

        if self._needs_no_background(scan, channels, clearest.values, valid, level):
            log.info("The scan shows no feed-through, so it is used without a background.")
            clean = replace(scan, background_corrected=True)
            return self.signal(replace(source, recording=clean, channels=self.chosen), Notes())

        kept = self._above_threshold(snr, usable, rows)
        correction, reference = kept * scale, kept * reference
        spectra = averaged.spectra.map(lambda spectra: spectra * correction)
        findings = self._findings(scan, channels, harmonic, background, averaged.noise_source)
        if states:
            log.info("The sample moves with a rhythm of %.3g Hz.", states.motion.rate)
            findings |= states.motion.findings
        if drift is not None:
            log.info("The background drifts in %d way(s), fitted with each image.", len(drift))
        curves = scan.transfer_function
        if averaged.noise_source != noise_level.EMPTY_FRAMES:
            log.info("The noise is estimated from the %s.", averaged.noise_source)
        return Signal(
            self.sequence,
            channels,
            spectra if spectra.count > 1 else Frames.of(reference[None]),
            reference,
            np.where(kept, averaged.image_noise, np.inf),
            snr,
            clearest,  # with no threshold, which favours bins whose noise happens to be large
            averaged.timing,
            scan.unit if self.others.calibration is None else "calibration samples/s",
            findings,
            transfer=self.chain[rows],
            precorrected=scan.transfer_function_corrected,
            faults=notes.report(context),
            drift=None if drift is None else drift * correction,
            stated_transfer=None if curves is None else curves[list(channels)],
            induction=scan.induction[list(channels)],
        )

    def _needs_no_background(
        self, scan: Recording, channels: tuple[int, ...], values: Array, valid: Array, noise: Array
    ) -> bool:
        harmonics, is_clean = ~feed_through.mixing_bins(scan.acquisition), self.others.is_clean
        has_one = scan.background_corrected or scan.is_background.any() or self.others.empty
        if has_one or is_clean is None or not harmonics.any():
            return False
        spectrum = Spectrum(values, np.where(valid, noise, np.inf))
        return is_clean(self.sequence, channels, spectrum, harmonics)

    def _high_pass_harmonic(self, scan: Recording, background: Background) -> float:
        if (harmonic := self.config.preprocess.high_pass_harmonic) != "auto":
            return harmonic
        is_ideal = scan.background_corrected and not background.repeats and (self.chain == 1).all()
        return 0 if is_ideal else 1

    def _bins(
        self, scan: Recording, scale: Array, harmonic: float, background: Background, notes: Notes
    ) -> tuple[Array, Array]:
        """Mark the bins (C, K) that were measured, and those of them that may be used."""
        empty, sequence = self.others.empty, self.sequence
        valid = (scale != 0) & scan.measured & (empty is None or empty.measured)
        valid[:, [0, -1]] = False  # a coil sees no constant, and the last bin may have no phase
        if not valid.any():
            raise ScanError(
                "the transfer function is 0 in every measured bin; give another, or none"
            )
        usable = valid & (sequence.omega / (2 * np.pi) >= high_pass_frequency(sequence, harmonic))
        if not scan.background_corrected and background.method is None:
            mixing = feed_through.mixing_bins(scan.acquisition)
            cost = "" if mixing.all() else NO_HARMONICS
            advice = f"{background.missing_reason} {NO_BACKGROUND} {cost}"
            notes.warnings.append(advice.strip())
            usable &= mixing
        if not usable.any():
            raise ParameterError("preprocess.high_pass_harmonic", "it leaves no bin; lower it")
        return valid, usable

    def _above_threshold(self, snr: Array, usable: Array, rows: list[int]) -> Array:
        judged = snr if self.others.snr is None else self.others.snr[rows]
        kept = np.broadcast_to(usable & (judged >= self.threshold[rows, None]), snr.shape)
        if not kept.any():
            problem = f"it leaves no bin, since the highest SNR is {snr.max():.3g}; lower it"
            raise ParameterError("preprocess.snr_threshold", problem)
        return kept

    def _findings(
        self,
        scan: Recording,
        channels: tuple[int, ...],
        harmonic: float,
        background: Background,
        noise_source: str,
    ) -> Findings:
        resolved = {
            "preprocess.background": background.method,
            "preprocess.high_pass_harmonic": harmonic,
            "preprocess.channels": [AXIS_NAMES[channel] for channel in channels],
            "preprocess.frames_per_image": self.groups.shape[1],
        }
        if self.config.preprocess.motion_states:
            del resolved["preprocess.frames_per_image"]
        if self.config.preprocess.analog_transfer_function == "auto":
            resolved["preprocess.analog_transfer_function"] = scan.transfer_function is not None
        hybrid = self.others.calibration is not None
        diagnostics = {"hybrid": hybrid, "simulated": scan.simulated, "noise_source": noise_source}
        drift = {"drift_modes": len(background.drift.modes)} if background.drift else {}
        return Findings(resolved, {}, diagnostics | drift)

    def _no_tracer(self, live: tuple[int, ...]) -> str:
        lost = [channel for channel in self.chosen if channel not in live]
        return (
            f"There is no tracer signal on {name_channels(lost)}, so the image is made from "
            f"{name_channels(live)} and has less resolution. Check the cable, the amplifier and "
            "preprocess.receivers."
        )


def _reference_spectra(
    averaged: AveragedScan, drift: Array | None, scale: Array, usable: Array
) -> tuple[Array, Spectrum, Array]:
    """Return the strongest image's spectrum, the average of highest SNR, and the latter's noise.

    All are (P, C, K) after the transfer function, with a rough estimate of the `drift` removed.
    """
    weights = usable * abs(scale) / averaged.image_noise
    reference = strongest(averaged.spectra, weights, averaged.likely, drift)
    views = []
    for values, noise in ((averaged.mean, averaged.mean_noise), (reference, averaged.image_noise)):
        view = Spectrum(values * scale, np.where(usable, noise, np.inf))
        views.append((view if drift is None else subtract_drift(view, drift * scale), noise))
    # The whole series usually tells the most about the chain, but not if a bolus is brief.
    clearest, level = max(views, key=lambda view: np.linalg.norm(view[0].values / view[0].noise))
    return views[1][0].values, clearest, level
