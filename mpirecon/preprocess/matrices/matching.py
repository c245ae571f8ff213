"""Checking that a calibration suits a scan, and converting its fields, positions and values."""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.axes import axis_names
from mpirecon.context import Context, log
from mpirecon.data.overrides import gradient_text, vector_text
from mpirecon.data.recording import Recording, SystemMatrix
from mpirecon.data.signal import Signal
from mpirecon.errors import InputError
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.sequence import ScanSequence
from mpirecon.preprocess.compatibility import TRANSFER_FUNCTION
from mpirecon.preprocess.transfer import reciprocal

CURVE_TOLERANCE = 1e-3  # relative; transfer functions that are closer differ only by rounding
MAX_DISTANCE = 0.25  # patch widths from the trajectory, beyond which a sample gives little signal
# A larger share of the signal from well outside the trajectory suggests shifted positions.
MAX_OUTSIDE = 0.2
RECENTRE = "set particles.matrix_center to the centre of the calibration grid, such as [0, 0, 0]"


def calibration_fields(
    calibration: SystemMatrix, signal: Signal, axis_scale: Array
) -> tuple[ScanSequence, Array]:
    """Return the calibration's sequence, and its positions (O, 3) m in the scan's scanner.

    The static field H of a hybrid calibration is found where the scan's gradient G has it, at G⁻¹H.
    """
    acquisition, ours = calibration.recording.acquisition, signal.sequence
    theirs = acquisition.sequence(np.arange(len(acquisition.offset)), axis_scale)
    if calibration.fields is None:
        return theirs, calibration.positions
    if isinstance(ours, LineSequence):
        raise InputError(
            f"{calibration.recording.name}: /calibration/method is hybrid, and its fields give no "
            "positions for a field-free line; give it to 'mpirecon calibrate', and use --tracer"
        )
    positions = calibration.fields @ np.linalg.inv(ours.gradient).T
    return replace(theirs, gradient=ours.gradient), positions


def matching_patches(
    theirs: ScanSequence, recording: Recording, signal: Signal
) -> tuple[list[int], Array]:
    """Match each scan patch to the nearest with its drive. Returns indices and shifts (P, 3) m."""
    ours = signal.sequence

    def require(same: object, dataset: str, *values: object) -> None:
        if not same:
            shown = " ({} against the scan's {})".format(*values) if values else ""
            raise _another_sequence(recording, f"/acquisition/{dataset}{shown}")

    def close(first: Array, second: Array, tolerance: float) -> bool:
        limit = tolerance * abs(first).max()
        return first.shape == second.shape and abs(first - second).max() <= limit

    both, channels = (theirs, ours), max(signal.channels) + 1
    if recording.channels < channels:
        raise InputError(
            f"{recording.name}: this calibration (/acquisition/receiver/numChannels) lacks a "
            f"channel of the scan; set preprocess.channels=[{axis_names(recording.receiver_axes)}]"
        )
    require(
        close(ours.drive_frequencies, theirs.drive_frequencies, 1e-6),
        "drivefield/divider",
        *(vector_text(each.drive_frequencies / 1e3, "kHz") for each in both),
    )
    bandwidths = (f"{0.5e-6 / each.step:g} MHz" for each in both)
    require(np.isclose(ours.step, theirs.step, 1e-6, 0), "receiver/bandwidth", *bandwidths)
    samples = theirs.samples, ours.samples
    require(ours.samples == theirs.samples, "receiver/numSamplingPoints", *samples)
    gradients = [gradient_text(each.gradient) for each in both]
    require(ours.gradient.ndim == theirs.gradient.ndim, "gradient", *gradients)
    offsets, their_offsets = ours.field.mean(axis=1), theirs.field.mean(axis=1)
    matches = []
    for patch, offset in enumerate(offsets):
        drive, nearest = ours.field[patch] - offset, np.argsort(abs(their_offsets - offset).sum(1))
        alike = [n for n in nearest if close(ours.gradient_of(patch), theirs.gradient_of(n), 0.02)]
        if not alike and ours.relative_gradients is not None:
            alike = [n for n in nearest if _scale(ours.gradient_of(patch), theirs.gradient_of(n))]
        require(alike, "gradient", gradients[0], gradient_text(ours.gradient_of(patch)))
        drives = {n: theirs.field[n] - their_offsets[n] for n in alike}
        strengths = (
            vector_text(abs(each).max(0).round(7) * 1e3, "mT") for each in (drives[alike[0]], drive)
        )
        alike = [n for n in alike if close(abs(drive).max(0), abs(drives[n]).max(0), 0.02)]
        require(alike, "drivefield/strength", *strengths)
        phases = (vector_text(_phases(each), "deg") for each in (drives[alike[0]], drive))
        alike = [n for n in alike if close(drive, drives[n], 0.03)]
        require(alike, "drivefield/phase or waveform", *phases)
        matches.append(int(alike[0]))
    shifts = ours.positions.mean(axis=1) - theirs.positions.mean(axis=1)[matches]
    return matches, shifts


def gradient_scales(ours: ScanSequence, theirs: ScanSequence, matches: list[int]) -> Array | None:
    """Return each patch's gradient over that of its match, (P,); None if the scan has just one."""
    if ours.relative_gradients is None:
        return None
    return np.array(
        [_scale(ours.gradient_of(p), theirs.gradient_of(n)) for p, n in enumerate(matches)]
    )


def _scale(ours: Array, theirs: Array) -> float:
    """Return the positive factor between two gradients, or 0 if they are not proportional."""
    for factor in (1.0, float(np.linalg.norm(ours) / (np.linalg.norm(theirs) or 1))):
        if abs(ours - factor * theirs).max() <= 0.02 * abs(ours).max():
            return factor
    return 0.0


def _phases(drive: Array) -> Array:
    """Return the phase in degrees of the strongest sine along each axis of `drive` (V, 3)."""
    spectrum = np.fft.rfft(drive, axis=0)
    tones = spectrum[abs(spectrum).argmax(axis=0), range(3)]
    return np.angle(1j * tones, deg=True).round(1) * (abs(tones) > 1e-6 * abs(tones).max())


def distances(positions: Array, theirs: ScanSequence) -> Array:
    """Measure how far `positions` (S, 3) m lie outside the trajectory's box, in patch widths."""
    low, high = theirs.covered
    return np.maximum(low - positions, positions - high).clip(0).max(axis=1) / theirs.sweep.max()


def check_reach(name: str, positions: Array, theirs: ScanSequence) -> None:
    """Refuse positions that all lie far from the trajectory, as in a robot's own coordinates."""
    if distances(positions, theirs).min() > MAX_DISTANCE:
        raise misplaced(name, positions, theirs.covered)


def misplaced(name: str, positions: Array, covered: Array) -> InputError:
    return InputError(
        f"{name}: {_extents(positions, covered)}. They may be in the robot's coordinates; "
        + RECENTRE
    )


def warn_if_shifted(
    name: str, positions: Array, values: Array, theirs: ScanSequence, context: Context
) -> None:
    """Warn if much of the signal `values` (S, R) comes from positions outside the trajectory."""
    energy = np.sum(abs(values / (abs(values).max() or 1)) ** 2, axis=1)
    outside = energy[distances(positions, theirs) > MAX_DISTANCE / 2].sum() / (energy.sum() or 1)
    is_inside = distances(positions, theirs) == 0
    if outside > MAX_OUTSIDE and (not is_inside.any() or not is_inside[energy.argmax()]):
        context.warn(
            f"{name}: {_extents(positions, theirs.covered)}, and {outside:.0%} of the signal comes "
            f"from well outside that. If the image is shifted, {RECENTRE}."
        )


def _extents(positions: Array, covered: Array) -> str:
    def span(box: Array) -> str:
        return " to ".join(vector_text((corner * 1e3).round(1), "mm") for corner in box)

    bounds = np.array([positions.min(axis=0), positions.max(axis=0)])
    return (
        f"the positions in /calibration span {span(bounds)}, but the "
        f"field-free point covers {span(covered)}"
    )


def scale_to_signal(recording: Recording, signal: Signal, context: Context) -> Array:
    """Compute the factors (C, K) from the calibration's stored values to the signal's units.

    Each file went through the receive chain that it states. One that states none is taken to share
    the other's. MPIFiles.jl divides a scan by its curve and its induction factor, and a calibration
    by the curve alone.
    """
    channels, divisor = list(signal.channels), np.asarray(signal.transfer)
    theirs = None if recording.transfer_function is None else recording.transfer_function[channels]
    ours, is_corrected = signal.stated_transfer, recording.transfer_function_corrected
    if is_corrected and signal.precorrected:
        return reciprocal(divisor)
    if theirs is not None and not is_corrected:
        theirs = _own_curve(recording, theirs, signal, context)
    if ours is None or theirs is None:
        ours = theirs = theirs if ours is None else ours
    if ours is None or theirs is None:
        if is_corrected != signal.precorrected:
            raise _another_sequence(recording, "/measurement/isTransferFunctionCorrected")
        ours = theirs = np.ones(divisor.shape)

    their_coils = recording.induction[channels]
    our_coils = their_coils if signal.induction is None else signal.induction
    our_coils, their_coils = (
        np.where(own == 1, other, own)[:, None]
        for own, other in ((our_coils, their_coils), (their_coils, our_coils))
    )
    if signal.induction is not None and not signal.precorrected and (signal.induction == 1).all():
        our_coils = their_coils = np.ones(1)  # the scan was divided by none
    if "V" in signal.unit and "V" in recording.unit and signal.unit != recording.unit:
        context.warn(
            f"{recording.name}: /acquisition/receiver/unit is {recording.unit!r}, but the scan's "
            f"is {signal.unit!r}. Neither is converted, so amounts may be off by their ratio."
        )
    to_scan = 1 if signal.precorrected else ours * our_coils
    return to_scan * reciprocal(divisor * their_coils * (1 if is_corrected else theirs))


def _own_curve(
    recording: Recording, stated: Array, signal: Signal, context: Context
) -> Array | None:
    """Return the calibration's `stated` curve (C, K), or None if a parameter has replaced it."""
    override = next((item for item in recording.overridden if not item.is_field), None)
    scans = signal.stated_transfer
    if scans is None and (override is None or (np.asarray(signal.transfer) == 1).all()):
        return stated
    scans = np.asarray(signal.transfer) if scans is None else scans
    both = (stated != 0) & (scans != 0)
    difference = np.linalg.norm((stated - scans)[both]) / (np.linalg.norm(scans[both]) or 1)
    if difference < CURVE_TOLERANCE:
        return stated
    if override is None or signal.precorrected:
        log.info(
            "The transfer functions of the scan and of %s differ by %.0f%%. Each is divided by "
            "its own.",
            recording.name,
            100 * difference,
        )
        return stated
    context.warn(
        f"{recording.name}: {TRANSFER_FUNCTION} differs by {difference:.0%} from the scan's, but "
        f"{override.key} replaces both by {override.given}. If they were recorded through "
        "different receive chains, store each one's curve in it and leave that parameter at auto."
    )
    return None


def _another_sequence(recording: Recording, dataset: str) -> InputError:
    return InputError(
        f"{recording.name}: this calibration and the scan differ in {dataset}; use one that was "
        "recorded and processed like the scan, or give it to 'mpirecon calibrate' and use --tracer"
    )
