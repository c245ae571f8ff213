"""The model of a scan that comes with a tracer file or a system matrix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.debye.self_calibration import complete_chain
from mpirecon.calibration.dictionary import variants
from mpirecon.calibration.model_choice import ModelChoice, moment_unit, together
from mpirecon.calibration.objects.one_place import completed
from mpirecon.calibration.objects.refinement import refined
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.image import SAMPLE_IRON
from mpirecon.data.measured_rows import MeasuredRows
from mpirecon.data.signal import Signal, Spectrum
from mpirecon.data.tracer_calibration import TracerCalibration, is_shaped
from mpirecon.models import calibrated
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.measured import MeasuredModel
from mpirecon.models.noise import NoiseModel
from mpirecon.models.remainder import has_drive
from mpirecon.models.table import TableModel
from mpirecon.physics.receive_chain import ReceiveChain
from mpirecon.preprocess.transfer import reciprocal

FREQUENCY_TOLERANCE = 0.1  # of log(frequency), within which a tracer relaxes much the same
LEAST_ERROR = 0.03  # of any fitted tracer, since a kernel a little too wide breaks up shapes
UNKNOWN_CURVE = 0.5  # the deviation of the curve's logarithm from which a bin is left out
# What a calibration gets wrong of an amount, as measured on simulated scanners: coils that are not
# uniform, and the part of the model's error that does not average out over an object.
COIL_ERROR, ERROR_IN_AMOUNT = 0.025, 0.3
MATRIX_REMEDY = (
    "Check that the system matrix belongs to this tracer and receive chain, and that it covers "
    "all of the tracer."
)
TRACER_REMEDY = (
    "Check that the tracer file belongs to this tracer and receive chain. If it is of other "
    "particles, give it as --scanner instead."
)


def from_tracers(
    signal: Signal, tracers: Sequence[TracerCalibration], config: Config, context: Context
) -> ModelChoice:
    sequence, names = signal.sequence, [known.name for known in tracers]
    each = [calibrated.coil_model(sequence, signal.channels, known, context) for known in tracers]
    stored = [calibrated.stored_chain(known, signal.channels) for known in tracers]
    coils = [calibrated.coupled(own, s.coupling) for own, s in zip(each, stored, strict=True)]
    responses, chains, errors = [], [], []
    for known, own in zip(tracers, stored, strict=True):
        warn_of_another_scanner(known, signal, context)
        chain = complete_chain(together(coils, names), signal, known, config, context)
        chains.append(chain := replace(chain, curve=own.curve))
        responses.append(chain.response(sequence.omega) * transfer_change(known, signal))
        errors.append(np.where(responses[-1], _error(known, chain, signal), np.inf))
    factors = tuple(filter(None, (known.iron_factor for known in tracers)))
    if 0 < len(factors) < len(tracers):
        context.warn("Only some of the tracer files know their iron, so no image is in mol(Fe)/L.")
    model = together(list(map(FilteredModel, coils, responses)), names)
    worst, unexplained = np.max(errors, axis=0), max(known.unexplained for known in tracers)
    is_measured = any(known.curve for known in tracers)
    choice = ModelChoice(
        model,
        f"the calibration of {' and '.join(model.names)}",
        with_errors(Spectrum(signal.reference, signal.noise), worst, unexplained),
        moment_unit(signal),
        TRACER_REMEDY,
        Findings(chains[0].resolved()),
        factors if len(factors) == len(tracers) else None,
        scale_deviation=float(np.hypot(COIL_ERROR * is_measured, ERROR_IN_AMOUNT * unexplained)),
    )
    if len(tracers) > 1 or config.scanner.trust_calibration:
        return choice
    (known,), clearest = tracers, signal.clearest
    better = completed(known, signal, clearest.times(reciprocal(responses[0])), context)
    if better is not known:  # the tables of its variants would serve this scan alone
        each = [calibrated.coil_model(sequence, signal.channels, better, context)]
        mixed = calibrated.coupled(each[0], stored[0].coupling)
        choice = replace(choice, model=FilteredModel(mixed, responses[0], model.names))
    others = _variants(known, signal, context) if better is known else {}
    clearest = replace(clearest, noise=with_errors(clearest, worst, unexplained).deviation)
    parts = each[0], stored[0].coupling_matrix, responses[0]
    return refined(choice, clearest, *parts, others, context)


def _variants(known: TracerCalibration, signal: Signal, context: Context) -> dict[str, TableModel]:
    models = {
        text: calibrated.coil_model(
            signal.sequence, signal.channels, replace(known, tracer=tracer), context
        )
        for text, tracer in variants(known.tracer).items()
    }
    return {text: model for text, model in models.items() if isinstance(model, TableModel)}


def from_matrices(
    signal: Signal, matrices: Sequence[MeasuredRows], config: Config, context: Context
) -> ModelChoice:
    """Kaczmarz's method takes a matrix as it is, as labs do."""
    sequence, is_plain = signal.sequence, config.deconvolve.solver == "kaczmarz"
    width = sequence.kernel_width(config.particles.saturation_field)
    models = [MeasuredModel(sequence, signal.channels, width, m, not is_plain) for m in matrices]

    def deviation(spectrum: Spectrum) -> Array:
        return np.hypot(spectrum.noise, np.max([each.error(spectrum) for each in models], axis=0))

    model = together(models, [matrix.name for matrix in matrices])
    choice = ModelChoice(
        model,
        f"the measured system matrix {' and '.join(model.names)}",
        NoiseModel.around(signal.reference, deviation(Spectrum(signal.reference, signal.noise))),
        "calibration samples",
        MATRIX_REMEDY,
        Findings(diagnostics={SAMPLE_IRON: [matrix.iron or 0.0 for matrix in matrices]}),
        scale_deviation=COIL_ERROR,
    )
    if len(models) > 1 or is_plain or config.scanner.trust_calibration:
        return choice
    clearest = replace(signal.clearest, noise=deviation(signal.clearest))
    coupling, response = np.eye(len(signal.channels)), np.ones(signal.noise.shape[1:])
    return refined(choice, clearest, model, coupling, response, {}, context)


def with_errors(spectrum: Spectrum, errors: Array, overall: float) -> NoiseModel:
    """With the model's `errors` (C, K), and without the bins in which it knows next to nothing."""
    is_known = errors < np.hypot(UNKNOWN_CURVE, overall)
    measured = np.where(is_known, spectrum.noise, np.inf)
    noise = NoiseModel.around(spectrum.values, measured, max(overall, LEAST_ERROR))
    return replace(noise, row_errors=np.where(is_known, errors, 0))


def transfer_change(known: TracerCalibration, signal: Signal) -> Array:
    """The factor (C, K) on the curve, if only one of calibration and scan has a transfer function.

    Otherwise the curve corrects whichever the scan states.
    """
    stated, omega = known.stated, signal.sequence.omega
    ones = np.ones((len(signal.channels), len(omega)))
    if stated is None or stated.precorrected or signal.precorrected or signal.transfer is None:
        return ones
    if is_shaped(stated.values) == is_shaped(signal.transfer):
        return ones
    theirs = [np.interp(omega, stated.omega, stated.values[axis]) for axis in signal.channels]
    return np.array(theirs) * reciprocal(signal.transfer)


def _error(known: TracerCalibration, chain: ReceiveChain, signal: Signal) -> Array:
    """(C, K): each row's own, where the calibration has predicted positions left out."""
    error, remainder = np.full((3, len(signal.sequence.omega)), known.unexplained), known.remainder
    driven = known.fields.drive(signal.sequence)
    if remainder and len(remainder.centres) > 1 and has_drive(driven, 0, remainder.drive):
        error[remainder.bins] = remainder.error.clip(None, 0.6 * UNKNOWN_CURVE)
    omega, curve = signal.sequence.omega, chain.curve
    is_below = omega < curve.omega[0] * (1 - 1e-6)  # where the calibration saw no signal
    return np.where(
        is_below, np.inf, np.hypot(error[list(signal.channels)], curve.deviation_at(omega))
    )


def warn_of_another_scanner(known: TracerCalibration, signal: Signal, context: Context) -> None:
    ours, theirs = signal.sequence.drive_frequencies, np.array(known.drive_frequencies)
    remedy = "Calibrate on a point sample in this scanner, with this drive."
    if known.scanner and signal.scanner and known.scanner != signal.scanner:
        context.warn(
            f"The tracer {known.name} was calibrated on the scanner {known.scanner!r}, but this "
            f"scan is from {signal.scanner!r}. {remedy}"
        )
    elif theirs.size and abs(np.log(ours[:, None] / theirs)).min(1).max() > FREQUENCY_TOLERANCE:
        context.warn(
            f"The tracer {known.name} was calibrated at a drive frequency of "
            f"{theirs.mean() / 1e3:.3g} kHz, but this scan has {ours.mean() / 1e3:.3g} kHz. "
            + remedy
        )
