"""From a raw scan to its spectra, with the noise of every bin."""

from dataclasses import dataclass
from itertools import compress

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
from mpirecon.preprocess import noise_level, selection, transfer
from mpirecon.preprocess.averaged_scan import AveragedScan, average
from mpirecon.preprocess.averaging import Averager
from mpirecon.preprocess.background import feed_through
from mpirecon.preprocess.background.drift import subtract_drift
from mpirecon.preprocess.background.estimate import Background, find_background, with_range_of_drift
from mpirecon.preprocess.motion.states import sort_by_phase
from mpirecon.preprocess.reference import strongest
from mpirecon.preprocess.screening.changes import check_periods_agree
from mpirecon.preprocess.screening.channels import without_tracer
from mpirecon.preprocess.screening.notes import Notes, name_channels
from mpirecon.preprocess.screening.scan import screen_scan

NO_BACKGROUND = "No background is subtracted; give an empty scan with --background."
NO_HARMONICS = "Until then the pure drive harmonics are left out, which costs resolution."


@dataclass(frozen=True, eq=False)
class Companions:
    """The inputs from other files than the scan. The arrays hold the chosen channels alone."""

    empty: Recording | None = None
    transfer_function: TransferFunction | None = None
    calibration: SystemMatrix | None = None
    snr: Array | None = None


def geometry(scan: Recording, config: Config) -> tuple[Array, ScanSequence, tuple[int, ...]]:
    """Return the chosen patches, their sequence, and the chosen channels."""
    patches = selection.choose_patches(scan.acquisition, config.preprocess)
    sequence = scan.acquisition.sequence(patches, selection.gradient_factors(config.preprocess))
    return patches, sequence, selection.choose_channels(scan, sequence, config.preprocess)


def preprocess(scan: Recording, others: Companions, config: Config, context: Context) -> Signal:
    return mean_spectra(scan, others, config, context).signal()


def mean_spectra(
    scan: Recording, others: Companions, config: Config, context: Context
) -> "MeanSpectra":
    """Average a scan in those of the chosen channels that show tracer."""
    found = MeanSpectra(scan, others, config, context)
    return MeanSpectra(scan, others, config, context, found.silent) if found.silent else found


def high_pass_frequency(sequence: ScanSequence, harmonic: float) -> float:
    """The paper's f_HP in Hz."""
    return float(np.floor(sequence.drive_frequencies.max() * harmonic) + 100) if harmonic else 0.0


class MeanSpectra:
    """(Mean of the sound frames − background) / transfer function, with its noise.

    No warning is given before `signal`, so the caller may discard this and average otherwise.
    channels: those that recorded something. silent: those of them that show no tracer.
    unmasked: the clearest spectrum, with a noise in every bin that was measured.
    """

    def __init__(
        self,
        scan: Recording,
        others: Companions,
        config: Config,
        context: Context,
        without: tuple[int, ...] = (),
    ) -> None:
        """`without`: the channels that an earlier average has shown to be silent."""
        self._scan, self._others, self._context = scan, others, context
        self._settings = settings = config.preprocess
        self._notes = notes = Notes()
        patches, self._sequence, self._chosen = geometry(scan, config)
        groups = selection.choose_frames(scan, settings, context)
        source = Averager(scan, patches, tuple(c for c in self._chosen if c not in without))
        if without:
            notes.warnings.append(
                f"There is no tracer signal on {name_channels(without)}, so the image is made from "
                f"{name_channels(source.channels)} and has less resolution. Check the cable, the "
                "amplifier and preprocess.receivers."
            )
        if not settings.motion_states:
            check_periods_agree(source)
        chain = transfer.analog_response(
            scan, others.transfer_function, self._chosen, self._sequence.omega, config, context
        )
        if others.calibration is not None:
            chain = transfer.model_response(scan, others.calibration, self._chosen, config, context)
        steady = len(groups) == 1 and not settings.motion_states
        screened, images = screen_scan(source, groups, steady, notes, context)
        background = find_background(screened, others.empty, settings, notes, context)
        self.channels = screened.source.channels
        self._chain = chain[np.isin(self._chosen, self.channels)]
        scale = transfer.reciprocal(self._chain)
        is_ideal = scan.background_corrected and not background.repeats and (chain == 1).all()
        given = settings.high_pass_harmonic
        self._harmonic = int(not is_ideal) if given == "auto" else given
        valid, usable = self._bins(scale, background)
        background = with_range_of_drift(background, screened, len(groups) > 1, usable, notes)
        self._states = None
        if settings.motion_states:
            self._states = sort_by_phase(screened, background, usable, settings, context)
        self._averaged = average(
            screened, self._states or images, background, scale, valid, usable, notes, context
        )
        self._usable, self._method = usable, background.method
        self._drift = background.drift.modes if background.drift else None
        self._reference, self._clearest, level = _reference_spectra(
            self._averaged, self._drift, scale, usable
        )
        self.unmasked = Spectrum(self._clearest.values, np.where(valid, level, np.inf))
        self._snr = valid * abs(self._clearest.values) / level
        driven = np.isin(self.channels, self._sequence.drive_axes)
        silent = without_tracer(self._snr, self._averaged.tracer_only, driven)
        self.silent = tuple(compress(self.channels, silent))

    def signal(self) -> Signal:
        """Apply the threshold on the SNR, and tell the user what was found."""
        scan, others, averaged, drift = self._scan, self._others, self._averaged, self._drift
        key, rows = "preprocess.snr_threshold", np.isin(self._chosen, self.channels)
        threshold = per_axis(self._settings.snr_threshold, self._chosen, key)[rows, None]
        judged = self._snr if others.snr is None else others.snr[rows]
        kept = np.broadcast_to(self._usable & (judged >= threshold), self._snr.shape)
        if not kept.any():
            raise ParameterError(
                key,
                f"it leaves no frequency, since the highest SNR is {self._snr.max():.3g}; lower it",
            )
        correction, reference = kept * transfer.reciprocal(self._chain), kept * self._reference
        spectra, findings = averaged.spectra.map(lambda chunk: chunk * correction), self._findings()
        if self._states:
            log.info("The sample moves with a rhythm of %.3g Hz.", self._states.motion.rate)
            findings |= self._states.motion.findings
        if drift is not None:
            log.info("The background drifts, so that drift is fitted and removed in each image.")
        if averaged.noise_source != noise_level.EMPTY_FRAMES:
            log.info("The noise is estimated from the %s.", averaged.noise_source)
        curves, channels = scan.transfer_function, list(self.channels)
        return Signal(
            self._sequence,
            self.channels,
            spectra if spectra.count > 1 else Frames.of(reference[None]),
            reference,
            np.where(kept, averaged.image_noise, np.inf),
            self._snr,
            self._clearest,  # with no threshold, which favours bins whose noise happens to be large
            averaged.timing,
            scan.unit if others.calibration is None else "calibration samples/s",
            findings,
            transfer=self._chain,
            precorrected=scan.transfer_function_corrected,
            faults=self._notes.report(self._context),
            drift=None if drift is None else drift * correction,
            stated_transfer=None if curves is None else curves[channels],
            induction=scan.induction[channels],
        )

    def _bins(self, scale: Array, background: Background) -> tuple[Array, Array]:
        """Mark the bins (C, K) that were measured, and those of them that may be used."""
        scan, empty, sequence = self._scan, self._others.empty, self._sequence
        valid = (scale != 0) & scan.measured & (empty is None or empty.measured)
        valid[:, [0, -1]] = False  # a coil sees no constant, and the last bin may have no phase
        if not valid.any():
            raise ScanError(
                "the transfer function is 0 at every measured frequency; give another, or none"
            )
        lowest = high_pass_frequency(sequence, self._harmonic)
        usable = valid & (sequence.omega / (2 * np.pi) >= lowest)
        if not scan.background_corrected and background.method is None:
            mixing = feed_through.mixing_bins(scan.acquisition)
            cost = "" if mixing.all() else NO_HARMONICS
            self._notes.warnings.append(
                f"{background.missing_reason} {NO_BACKGROUND} {cost}".strip()
            )
            usable &= mixing
        if not usable.any():
            raise ParameterError(
                "preprocess.high_pass_harmonic", "it leaves no frequency; lower it"
            )
        return valid, usable

    def _findings(self) -> Findings:
        resolved: dict[str, object] = {
            "preprocess.background": self._method,
            "preprocess.high_pass_harmonic": self._harmonic,
            "preprocess.channels": [AXIS_NAMES[channel] for channel in self.channels],
        }
        if not self._states:
            resolved["preprocess.frames_per_image"] = self._averaged.timing.frames_per_image
        if self._settings.analog_transfer_function == "auto":
            resolved["preprocess.analog_transfer_function"] = (
                self._scan.transfer_function is not None
            )
        diagnostics = {
            "hybrid": self._others.calibration is not None,
            "simulated": self._scan.simulated,
            "noise_source": self._averaged.noise_source,
        }
        drift = {} if self._drift is None else {"drift_modes": len(self._drift)}
        return Findings(resolved, {}, diagnostics | drift)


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
