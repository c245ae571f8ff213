"""The model of a scan that comes with no calibration: the paper's, or a mixture of particles."""

from dataclasses import replace

import numpy as np

from mpirecon.config.model import Config
from mpirecon.context import Context, log
from mpirecon.data.estimates import Estimates
from mpirecon.data.findings import Findings
from mpirecon.data.signal import Signal
from mpirecon.data.verdict import Verdict
from mpirecon.estimation.blind_mixture import CLEAR_MARGIN, Mixture, find_mixture
from mpirecon.estimation.chain_problem import chain_problem
from mpirecon.estimation.diameter import is_strained
from mpirecon.estimation.model_choice import (
    CAUTION,
    ERROR_SHARE,
    ModelChoice,
    moment_unit,
    nearby_signal,
)
from mpirecon.estimation.self_calibration import fit_chain, with_likeliest_diameter
from mpirecon.estimation.survey import Survey
from mpirecon.models.choice import debye_model, particle_model, table_model
from mpirecon.models.filtered import FilteredModel
from mpirecon.physics import debye

MISFIT_POWER = 0.25  # where the paper's model fits badly, the noise counts a little more
FAIR_MISFIT, BAD_MISFIT, CLEARLY_BETTER = 1.35, 2.0, 3.5
LONG_LAG = 5.0  # ω·τ at the drive frequency, above which the data look like a moment
AMOUNT_HARMONIC = 2
CHAIN = ("delay", "phase", "gain")
CALIBRATE = "For a better image, run 'mpirecon calibrate' on a point sample and use --tracer."
LEFT_DIAMETER = (
    "The scan does not fit the given particles.diameter, so the tracer is estimated instead. "
    "Set particles.model to debye to insist on it."
)
NO_SIGNAL = Verdict(
    "bad",
    "There is no signal above the noise, so nothing is estimated and the image is noise.",
    "Check the frames, the channels and the background, or average more frames.",
)


def from_scan(
    signal: Signal, estimates: Estimates, config: Config, context: Context
) -> ModelChoice:
    """`estimates` are the paper's model. It is left only if the parameters and the scan agree."""
    if not estimates.fit.has_signal:
        return _debye(signal, estimates, config, context, NO_SIGNAL)
    if doubt := _derivative_doubt(signal, estimates, config, context):
        return _debye(signal, estimates, config, context, doubt)
    is_hybrid = bool(config.preprocess.model_transfer_function)
    may_leave = config.particles.model == "auto" and config.adapt.tau == "auto" and not is_hybrid
    may_leave &= config.deconvolve.data_term == "signal" and not signal.faults
    is_given = estimates.fit.diameter_origin == "given"
    # In a volume a survey costs more than the image, whose own residual is judged anyway.
    if is_given and len(signal.sequence.axes) == 3 and not estimates.fit.fits_badly:
        return _debye(signal, estimates, config, context, None)
    survey = Survey(signal, config.particles.material, context)
    strained, sources = is_strained(survey, estimates)
    if may_leave and (strained or not is_given):
        own, own_strained, rival = estimates, strained, sources
        if is_given:
            own = with_likeliest_diameter(signal, survey, estimates, config, context)
            own_strained, rival = is_strained(survey, own)
        free = [name for name in CHAIN if getattr(config.preprocess, name) == "auto"]
        mixture = find_mixture(survey, own, rival, free, context)
        misfit = (mixture.sources if mixture else rival).misfit
        # What the user gave is not left for a model that misses by far as well.
        if not is_given or misfit < max(FAIR_MISFIT, rival.misfit / CLEARLY_BETTER):
            if is_given:
                context.warn(LEFT_DIAMETER)
            if mixture:
                return _mixture(signal, survey, own, mixture, rival.risk - mixture.risk)
            estimates, strained, sources = own, own_strained, rival
    doubt = None
    if strained:
        remedy = CALIBRATE if may_leave else f"Leave the particles' parameters to auto. {CALIBRATE}"
        reason = (
            f"The scan does not fit {estimates.diameter * 1e9:.1f} nm cores with one relaxation "
            "time, so shapes may be bent or broken into fragments."
        )
        doubt = Verdict("bad" if sources.misfit > BAD_MISFIT else "doubtful", reason, remedy)
    elif estimates.fit.diameter_origin == "guess" and not is_hybrid:
        reason = (
            "The scan tells too little of the tracer, so the image is a cautious, smoother one."
        )
        doubt = Verdict("doubtful", reason, CALIBRATE)
    choice = _debye(signal, estimates, config, context, doubt)
    return replace(choice, may_have_outside=survey.has_outside or not strained)


def _derivative_doubt(
    signal: Signal, estimates: Estimates, config: Config, context: Context
) -> Verdict | None:
    """An endless τ undoes the coil's derivative, as does a transfer function that includes it."""
    sequence = signal.sequence
    lag = 2 * np.pi * sequence.drive_frequencies.max() * estimates.tau.min()
    if config.adapt.tau != "auto" or (lag < LONG_LAG and not estimates.fit.fits_badly):
        return None
    tracer = config.particles.langevin(estimates.diameter)
    coil = particle_model(sequence, signal.channels, tracer, context)
    moment = FilteredModel(coil, 1 / (1j * np.arange(len(sequence.omega)).clip(1)))
    found = fit_chain(chain_problem(moment, signal.clearest, config, context), config).fit
    if found.fits_badly or found.misfit > 1.05 * estimates.fit.misfit:
        return None
    return Verdict(
        "doubtful",
        "The data look like the particles' moment and not the coil's voltage, so the transfer "
        "function seems to include the derivative.",
        "Set preprocess.transfer_function_includes_derivative to true.",
    )


def _debye(
    signal: Signal, estimates: Estimates, config: Config, context: Context, doubt: Verdict | None
) -> ModelChoice:
    fit, noise = estimates.fit, signal.noise
    if fit.fits_badly:
        relaxation = abs(debye.relaxation(signal.sequence.omega, estimates.tau))
        error = ERROR_SHARE * fit.unexplained * nearby_signal(signal.reference / relaxation)
        noise = np.hypot(noise, error * relaxation) * fit.misfit**MISFIT_POWER
    elif doubt and fit.diameter_origin == "guess":
        noise = CAUTION * noise
    origin = {"given": "as given", "scan": "as the scan tells", "guess": "as a guess"}
    description = f"{estimates.diameter * 1e9:.1f} nm cores, {origin[fit.diameter_origin]}"
    return ModelChoice(
        debye_model(signal, estimates, config, context),
        "debye",
        f"{description}, with one Debye relaxation time",
        noise,
        moment_unit(signal),
        estimates.findings() | Findings({"particles.model": "debye"}),
        doubt=doubt,
        scale_deviation=_scale_deviation(signal, estimates),
    )


def _scale_deviation(signal: Signal, estimates: Estimates) -> float:
    """What the uncertainty of τ and the gains does to the low harmonics, which tell the amount."""
    omega = AMOUNT_HARMONIC * 2 * np.pi * signal.sequence.drive_frequencies.max()
    tau, deviations = float(estimates.tau.mean()), estimates.deviations
    lag = np.log1p((omega * (tau + (deviations.tau or 0))) ** 2) - np.log1p((omega * tau) ** 2)
    gains = np.array(deviations.gain or 0) / abs(estimates.chain.gain)
    return float(min(np.hypot(lag / 2, np.linalg.norm(gains) / len(gains)), 1))


def _mixture(
    signal: Signal, survey: Survey, estimates: Estimates, found: Mixture, lead: float
) -> ModelChoice:
    """With a small `lead` in risk the paper's model is nearly right, and its estimates stand."""
    log.info("The tracer acts like %s.", found.tracer)
    is_clear = lead > CLEAR_MARGIN or estimates.fit.diameter_origin == "guess"
    quality = replace(estimates.fit, diameter_origin="guess", fits_badly=False)
    findings = Findings(diagnostics=vars(quality)) if is_clear else estimates.findings()
    particles = table_model(survey.layout, found.tracer, by_kind=True)
    reason = (
        "The tracer is a mixture of particles, which one scan cannot pin, so the image is a "
        "cautious, smoother one, and the widths of its features are uncertain."
    )
    return ModelChoice(
        FilteredModel(particles, found.chain.response(signal.sequence.omega)),
        "scan",
        f"a mixture estimated from the scan: {found.tracer}",
        signal.noise * CAUTION * max(found.sources.misfit, 1),
        moment_unit(signal),
        findings | Findings(found.chain.resolved()),
        doubt=Verdict("doubtful", reason, CALIBRATE) if is_clear else None,
        may_have_outside=survey.has_outside,
    )
