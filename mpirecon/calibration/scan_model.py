"""The model of a scan whose tracer is not known: the paper's if that explains it, else a fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpirecon.calibration import report
from mpirecon.calibration.debye.diameter import is_contradicted
from mpirecon.calibration.debye.self_calibration import (
    looks_like_moment,
    object_term,
    with_likeliest_diameter,
)
from mpirecon.calibration.given_model import (
    LEAST_ERROR,
    transfer_change,
    warn_of_another_scanner,
    with_errors,
)
from mpirecon.calibration.model_choice import ModelChoice, moment_unit
from mpirecon.calibration.objects.coarse_view import CoarseView
from mpirecon.calibration.objects.search import ObjectFit
from mpirecon.calibration.objects.unknown_tracer import Knowledge, fit_objects
from mpirecon.calibration.samples.summary import described, with_origin
from mpirecon.calibration.starts import check_signal
from mpirecon.config.model import Config
from mpirecon.context import Context, log
from mpirecon.data.estimates import Estimates
from mpirecon.data.findings import Findings
from mpirecon.data.signal import Signal, Spectrum
from mpirecon.data.tracer_calibration import TracerCalibration, is_shaped
from mpirecon.data.verdict import Verdict
from mpirecon.models import calibrated
from mpirecon.models.choice import debye_model
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.noise import NoiseModel
from mpirecon.physics.debye import condition_number
from mpirecon.physics.receive_chain import ReceiveChain
from mpirecon.physics.scanner import Scanner
from mpirecon.preprocess.transfer import reciprocal

# What an estimate from an object gets wrong of a point's signal. No residual shows it, since the
# image takes it up, so these come from simulated scanners.
ESTIMATE_ERROR, EXACT_CHAIN_ERROR = 0.1, 0.01
TRACER_IN_AMOUNT = 0.25  # likewise of an amount: small cores hold iron, but give little signal
CHAIN_IN_AMOUNT = 0.45  # a free curve also takes up the damping by the tracer's relaxation
DIAMETER_IN_AMOUNT = 3  # the power of the diameter with which a weak field's signal grows
# Shares of the signal left, and of the amount in the fainter half of the image. Good estimates on
# simulated scanners stayed below these.
POOR_ESTIMATE, MOST_HAZE = 0.04, 0.13
BAD_MISFIT = 2.0  # of a positive image, over the noise
AMOUNT_HARMONIC = 2  # of the drive: the lowest one that is measured tells the amount
CHAIN = ("delay", "phase", "gain")
CALIBRATE = "For a better image, run 'mpirecon calibrate' on a point sample and use --tracer."
DEBYE_REMEDY = (
    "Leave the parameters of grid and deconvolve at their defaults, check the background, or run "
    "'mpirecon calibrate' on a point sample."
)
LEFT_DIAMETER = (
    "The scan does not fit the given particles.diameter, so the tracer is estimated instead. "
    "Set particles.model to debye to insist on it."
)
FAILED = (
    "The estimate of the receive chain and the tracer has failed, so the image is that of the "
    "paper's simpler model."
)
NO_SIGNAL = Verdict(
    "bad",
    "There is no signal above the noise, so nothing is estimated and the image is noise.",
    "Check the frames, the channels and the background, or average more frames.",
)
IS_MOMENT = Verdict(
    "doubtful",
    "The data look like the particles' moment and not the coil's voltage, so the transfer "
    "function seems to include the derivative.",
    "Set preprocess.transfer_function_includes_derivative to true.",
)


def from_scan(
    signal: Signal,
    estimates: Estimates,
    scanner: TracerCalibration | None,
    config: Config,
    context: Context,
) -> ModelChoice:
    """`estimates` are the paper's model. `scanner` is a calibration of any tracer."""
    if not estimates.fit.has_signal:
        return _debye(signal, estimates, config, context, NO_SIGNAL)
    if scanner is not None:
        warn_of_another_scanner(scanner, signal, context)
        if found := _estimated(signal, estimates, scanner, config, context):
            return found
    is_hybrid = bool(config.preprocess.model_transfer_function)
    may_leave = config.particles.model == "auto" and config.adapt.tau == "auto" and not is_hybrid
    may_leave &= config.deconvolve.data_term == "signal" and not signal.faults and not scanner
    is_given = estimates.fit.diameter_origin == "given"
    if (is_given or not may_leave) and looks_like_moment(signal, estimates, config, context):
        return _debye(signal, estimates, config, context, IS_MOMENT)
    # In a volume this check costs more than the image, whose own residual is judged anyway.
    if is_given and len(signal.sequence.axes) == 3 and not estimates.fit.fits_badly:
        return _debye(signal, estimates, config, context, None)
    term = object_term(signal, config, context)
    contradicted = is_contradicted(term, estimates)
    if may_leave and contradicted and is_given:
        context.warn(LEFT_DIAMETER)
        estimates = with_likeliest_diameter(signal, estimates, config, context)
        contradicted = is_contradicted(term, estimates)
    is_guess = estimates.fit.diameter_origin == "guess"
    is_open = contradicted or not is_given or estimates.fit.fits_badly
    if may_leave and is_open and (found := _estimated(signal, estimates, None, config, context)):
        return found
    doubt = None
    if contradicted:
        remedy = CALIBRATE if may_leave else f"Leave the particles' parameters to auto. {CALIBRATE}"
        reason = (
            f"The scan does not fit {estimates.diameter * 1e9:.1f} nm cores with one relaxation "
            "time, so shapes may be bent or broken into fragments."
        )
        doubt = Verdict(
            "bad" if term.noise.misfit(term.residual) > BAD_MISFIT else "doubtful", reason, remedy
        )
    elif is_guess and not is_hybrid:
        reason = (
            "The scan tells too little of the tracer, so the image is a cautious, smoother one."
        )
        doubt = Verdict("doubtful", reason, CALIBRATE)
    choice = _debye(signal, estimates, config, context, doubt)
    return replace(choice, may_have_outside=term.has_outside or not contradicted)


def calibrate_objects(
    signals: Sequence[Signal],
    scanner: TracerCalibration | None,
    name: str,
    config: Config,
    context: Context,
) -> tuple[TracerCalibration, ObjectFit]:
    """One estimate from all scans of a study, in the form of a tracer file."""
    scans = [_object_scan(signal, scanner, config, context) for signal in signals]
    for _, spectrum in scans:
        check_signal(spectrum.values[None], spectrum.noise)
    both = fit_objects(scans, _knowledge(signals[0], None, scanner, config), context)
    assert both is not None  # there is no rival
    tracer, found = both
    fields = scanner.fields if scanner else Scanner()
    fields = replace(fields, drive_phase=fields.drive_phase + found.drive_phase)
    channels, error = signals[0].channels, _overall_error(found) / np.sqrt(len(signals))
    known = described(name, tracer, found.curve, found.coupling, fields, channels)[0]
    known = replace(with_origin(known, signals[0]), misfit=found.misfit, unexplained=error)
    return replace(known, stated=scanner.stated or known.stated) if scanner else known, found


def _object_scan(
    signal: Signal, scanner: TracerCalibration | None, config: Config, context: Context
) -> tuple[CoarseView, Spectrum]:
    """In the fields of `scanner`, and with the transfer function that its curve refers to."""
    sequence, spectrum = signal.sequence, signal.clearest
    if scanner is not None:
        sequence = scanner.fields.apply(sequence)
        spectrum = spectrum.times(reciprocal(transfer_change(scanner, signal)))
    view = CoarseView(sequence, signal.channels, spectrum, config.particles.material, context)
    return view, spectrum


def _knowledge(
    signal: Signal, paper: Estimates | None, scanner: TracerCalibration | None, config: Config
) -> Knowledge:
    given = tuple(name for name in CHAIN if getattr(config.preprocess, name) != "auto")
    if scanner is not None and set(signal.channels) <= set(scanner.gains):
        return Knowledge(calibrated.stored_chain(scanner, signal.channels), True, True)
    is_stated = signal.precorrected or signal.transfer is None or is_shaped(signal.transfer)
    if paper is None or (paper.fit.fits_badly and not given):
        return Knowledge(None, is_stated)
    rival = None if scanner or paper.fit.fits_badly else paper
    return Knowledge(paper.chain, is_stated, False, given, rival)


def _estimated(
    signal: Signal,
    estimates: Estimates,
    scanner: TracerCalibration | None,
    config: Config,
    context: Context,
) -> ModelChoice | None:
    """None if the search breaks down, or finds nothing better than the paper's model."""
    view, spectrum = _object_scan(signal, scanner, config, context)
    knowledge = _knowledge(signal, estimates, scanner, config)
    try:
        with np.errstate(over="raise", invalid="raise"):
            both = fit_objects([(view, spectrum)], knowledge, context)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        log.debug("The search ended in %r", error)
        context.warn(FAILED)
        return None
    if both is None:
        return None
    tracer, found = both
    log.info("The tracer acts like %s.", tracer)
    omega, chain = signal.sequence.omega, ReceiveChain.of(found.curve)
    level = np.exp(found.low_level(signal.sequence)[0].real)
    level *= sum(species.share for species in tracer.species)
    response = chain.response(omega) / level * found.turns
    response *= transfer_change(scanner, signal) if scanner else 1
    coils = calibrated.coupled(view.model(tracer), found.coupling)
    overall = _overall_error(found)
    errors = np.where(response, np.hypot(overall, found.curve.deviation_at(omega)), np.inf)
    resolved = replace(chain, gain=chain.gain / abs(chain.gain[0])).resolved()
    resolved = {k: v for k, v in resolved.items() if k.partition(".")[2] not in knowledge.given}
    quality = replace(estimates.fit, diameter_origin="guess", fits_badly=False)
    quality, doubt = replace(quality, misfit=found.misfit, unexplained=found.error), None
    if knowledge.chain and knowledge.is_calibrated:
        logarithm = found.curve.logarithm - knowledge.chain.logarithm(found.curve.omega)
        change = ReceiveChain.of(replace(found.curve, logarithm=logarithm))
        sentence = report.change_report(change, found.drive_phase, signal.sequence.drive_axes, [])
        doubt = report.outdated(sentence, change, found.drive_phase, 0, context)
    return ModelChoice(
        FilteredModel(coils, response),
        f"a mixture estimated from the scan, like {tracer}",
        with_errors(Spectrum(signal.reference, signal.noise), errors, overall),
        moment_unit(signal),
        CALIBRATE,
        Findings(resolved, diagnostics=vars(quality)),
        doubt=doubt or estimate_doubt(found),
        scale_deviation=float(
            np.hypot(TRACER_IN_AMOUNT, CHAIN_IN_AMOUNT * (not found.is_as_stated))
        ),
        may_have_outside=found.has_outside,
        fits_one_patch=True,
    )


def _overall_error(found: ObjectFit) -> float:
    return EXACT_CHAIN_ERROR if found.is_as_stated else ESTIMATE_ERROR


def estimate_doubt(found: ObjectFit) -> Verdict | None:
    """The estimate may fail its scan, or fit it only by spreading tracer everywhere."""
    if found.error > POOR_ESTIMATE:
        reason = (
            f"No mixture of particles and no receive chain explains the scan: {found.error:.0%} of "
            "its signal is left, so shapes may be bent or broken into fragments."
        )
        return Verdict("doubtful", reason, CALIBRATE)
    if found.haze > MOST_HAZE:
        reason = (
            "Tracer seems to lie nearly everywhere. Such a scan cannot tell its own tracer and "
            "receive chain, so the widths of features are uncertain."
        )
        return Verdict("doubtful", reason, CALIBRATE)
    return None


def _debye(
    signal: Signal, estimates: Estimates, config: Config, context: Context, doubt: Verdict | None
) -> ModelChoice:
    source = estimates.fit.diameter_origin
    origin = {"given": "as given", "scan": "as the scan tells", "guess": "as a guess"}[source]
    condition = condition_number(estimates.tau, signal.sequence.step, signal.sequence.samples)
    diagnostics = {"condition_number": condition.tolist()}
    error = LEAST_ERROR if doubt and source == "guess" else 0.0
    return ModelChoice(
        debye_model(signal, estimates, config, context),
        f"{estimates.diameter * 1e9:.1f} nm cores, {origin}, with one Debye relaxation time",
        NoiseModel.around(signal.reference, signal.noise, error),
        moment_unit(signal),
        DEBYE_REMEDY,
        estimates.findings() | Findings({"particles.model": "debye"}, {}, diagnostics),
        doubt=doubt,
        scale_deviation=_scale_deviation(signal, estimates),
        fits_one_patch=doubt is None,
    )


def _scale_deviation(signal: Signal, estimates: Estimates) -> float:
    """What the uncertainty of the estimates does to the low harmonics, which tell the amount."""
    omega = AMOUNT_HARMONIC * 2 * np.pi * signal.sequence.drive_frequencies.max()
    tau, deviations = float(estimates.tau.mean()), estimates.deviations
    lag = np.log1p((omega * (tau + (deviations.tau or 0))) ** 2) - np.log1p((omega * tau) ** 2)
    gains = np.array(deviations.gain or 0) / abs(estimates.chain.gain)
    size = DIAMETER_IN_AMOUNT * (deviations.diameter or 0) / estimates.diameter
    size = TRACER_IN_AMOUNT if estimates.fit.diameter_origin == "guess" else size
    parts = [lag / 2, np.linalg.norm(gains) / len(gains), size]
    return min(float(np.linalg.norm(parts)), 1)
