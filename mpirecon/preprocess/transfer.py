"""The known part of the receive chain: the analog and the model transfer function."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.recording import Recording, SystemMatrix, TransferFunction
from mpirecon.errors import InputError, ParameterError
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.sequence import ScanSequence
from mpirecon.preprocess.averaging import Averager, mean_spectrum
from mpirecon.preprocess.compatibility import check_same_sequence, mismatch
from mpirecon.preprocess.selection import gradient_factors

# If the model explains a smaller share of a bin's power, the fitted factor is mostly noise.
MIN_EXPLAINED = 0.02
POSITIONS_PER_FIT = 64  # simulated at once, which bounds memory


def analog_response(
    scan: Recording,
    given: TransferFunction | None,
    channels: tuple[int, ...],
    omega: Array,
    config: Config,
    context: Context,
) -> Array:
    """Return the response from coil signal to stored data: complex (C, K), 0 where unknown."""
    settings, wanted = config.preprocess, config.preprocess.analog_transfer_function
    is_paper_model = config.particles.model == "debye" or config.deconvolve.data_term != "signal"
    induction = scan.induction[list(channels)]
    response = np.ones((len(channels), len(omega)), complex)
    if scan.transfer_function_corrected:
        induction = np.ones(len(channels))  # MPIFiles.jl divides by both at once
        if given is not None:
            context.warn(
                "The scan is divided by a transfer function already, so the given one is not "
                "applied."
            )
    elif given is not None:
        response, induction = given.values, given.induction
    elif wanted and scan.transfer_function is not None:
        response = scan.transfer_function[list(channels)]
    elif wanted is True:
        raise ParameterError(
            "preprocess.analog_transfer_function",
            "it is true, but the scan has no transfer function; name a file that has one, "
            "or set it to false",
        )
    elif wanted and not settings.model_transfer_function and not scan.simulated and is_paper_model:
        context.warn(
            "The scan has no transfer function, so the paper's model assumes a flat one. Give one "
            "with preprocess.analog_transfer_function, or a calibration with "
            "preprocess.model_transfer_function."
        )
    if settings.transfer_function_includes_derivative is True:
        response = response * reciprocal(1j * omega)
    return response * induction[:, None]


def model_response(
    scan: Recording,
    calibration: SystemMatrix,
    channels: tuple[int, ...],
    config: Config,
    context: Context,
) -> Array:
    """Fit the response (C, K) from the Langevin model of the calibration to the stored data.

    This is the least-squares factor of each bin. It holds the analog response too, so it takes
    the place of that and the two are never applied one after the other.
    """
    recording = calibration.recording
    check_same_sequence(scan, recording, channels)
    if not np.allclose(recording.acquisition.gradient[0], scan.acquisition.gradient[0], 0.02, 1e-9):
        raise mismatch(scan, recording, "/acquisition/gradient")
    first = np.array([0])
    sequence = recording.acquisition.sequence(first, abs(gradient_factors(config.preprocess)))
    source = Averager(recording, first, channels)
    empty: Array | float = 0.0
    if recording.background_frames.size and not recording.background_corrected:
        frames = recording.background_frames
        empty = mean_spectrum(source.statistics(frames, context, "Reading the calibration"))[0]

    chosen = np.flatnonzero(_in_plane(calibration.positions, sequence))
    parts = np.array_split(chosen, -(-len(chosen) // POSITIONS_PER_FIT))
    cross, model_power, power = (
        np.zeros((len(channels), len(sequence.omega)), complex) for _ in range(3)
    )
    for part in context.track("Fitting the model transfer function", parts, len(parts)):
        measured = source.means(recording.foreground_frames[part, None])[:, 0] - empty
        model = point_spectra(
            sequence,
            calibration.positions[part],
            config.particles.nominal,
            channels,
            threads=context.threads,
        ).reshape(measured.shape)
        cross += (model.conj() * measured).sum(axis=0)
        model_power += (abs(model.astype(complex)) ** 2).sum(axis=0)
        power += (abs(measured) ** 2).sum(axis=0)

    explained = abs(cross) ** 2 * reciprocal((model_power * power).real)
    # Noise alone lets a fit to n positions explain 1/n of a bin.
    usable = explained > max(MIN_EXPLAINED, min(10 / len(chosen), 0.9))
    if usable.sum() < 4:
        raise InputError(
            f"{recording.name}: the model explains none of this calibration; check that "
            "/calibration gives positions in scanner coordinates, and particles.diameter"
        )
    response = np.where(usable, cross * reciprocal(model_power), 0)
    return response * _processing_difference(scan, recording, channels)


def reciprocal(values: Array) -> Array:
    """Compute 1 / values, with 0 where that is not a finite number."""
    usable = np.isfinite(values) & (abs(values) > 1e-150)
    return np.divide(1, values, out=np.zeros_like(values), where=usable)


def _in_plane(positions: Array, sequence: ScanSequence) -> Array:
    """Mark the `positions` (O, 3) m nearest to the plane or line that the sequence sweeps."""
    across = np.flatnonzero(sequence.sweep == 0)
    distance = np.linalg.norm((positions - sequence.covered.mean(axis=0))[:, across], axis=1)
    return distance <= distance.min() + 1e-6


def _processing_difference(
    scan: Recording, calibration: Recording, channels: tuple[int, ...]
) -> Array | float:
    """Return the factor (C, K) for a transfer function that only one file was divided by."""
    if scan.transfer_function_corrected == calibration.transfer_function_corrected:
        return 1.0
    divided, raw = (scan, calibration) if scan.transfer_function_corrected else (calibration, scan)
    stored = (
        raw.transfer_function if divided.transfer_function is None else divided.transfer_function
    )
    if stored is None:
        raise mismatch(scan, calibration, "/measurement/isTransferFunctionCorrected")
    # MPIFiles.jl divides a scan by the induction factor too, but no calibration.
    if divided is scan:
        return reciprocal(stored[list(channels)] * scan.induction[list(channels), None])
    return stored[list(channels)]
