"""Relaxation time, delay, phase, gains and polarity, estimated from the scan itself."""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import TINY, Array
from mpirecon.calibration.debye import diameter as sizes
from mpirecon.calibration.debye import evidence
from mpirecon.calibration.debye.chain_problem import (
    KEYS,
    Problem,
    chain_problem,
    covariance_of,
    search,
    snap_phase,
)
from mpirecon.calibration.debye.evidence import DELAY, GAINS, PHASE, TAU, Fit
from mpirecon.calibration.debye.polarity import positive_sign
from mpirecon.calibration.objects.coarse_view import CoarseView
from mpirecon.calibration.objects.term import ObjectTerm
from mpirecon.config.axes import per_axis
from mpirecon.config.model import Config
from mpirecon.config.quantities import Auto
from mpirecon.config.reconstruction import Adapt
from mpirecon.context import Context, log
from mpirecon.data.estimates import Deviations, DiameterOrigin, Estimates, FitQuality, ReceiveChain
from mpirecon.data.findings import describe_estimates
from mpirecon.data.signal import Signal
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.models.choice import particle_model
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.model import Model

LEAST_EVIDENCE = 40.0  # in -2 log likelihood, over noise alone; the search itself gains about 20
LONG_LAG = 5.0  # ω·τ at the drive frequency, above which the data look like a moment
BAD_MISFIT, BAD_SHARE = 1.3, 0.005


def self_calibrate(signal: Signal, config: Config, context: Context) -> Estimates:
    """The paper's model of the scan, with all that `config` leaves to `auto`."""
    estimates = _at_diameter(signal, config.particles.nominal.diameter, config, context)
    is_hybrid = config.preprocess.model_transfer_function  # which took the nominal diameter
    if config.particles.diameter == "auto" and estimates.fit.has_signal and not is_hybrid:
        estimates = with_likeliest_diameter(signal, estimates, config, context)
    if estimates.fit.has_signal and (found := describe_estimates(estimates.findings())):
        log.info("Estimated from the scan: %s", found)
    return estimates


def object_term(signal: Signal, config: Config, context: Context) -> ObjectTerm:
    spectrum, material = signal.clearest, config.particles.material
    return ObjectTerm(
        CoarseView(signal.sequence, signal.channels, spectrum, material, context), spectrum
    )


def with_likeliest_diameter(
    signal: Signal, estimates: Estimates, config: Config, context: Context
) -> Estimates:
    term = object_term(signal, config, context)
    sizes.look_outside(term, estimates)
    diameter = sizes.knee(term, estimates)
    if not estimates.fit.fits_badly:  # τ and the chain depend a little on the diameter
        estimates = _at_diameter(signal, diameter, config, context)
        diameter = sizes.knee(term, estimates)
    diameter, deviation = sizes.confined(term, estimates, diameter)
    fit = replace(estimates.fit, diameter_origin="scan" if deviation else "guess")
    deviations = replace(estimates.deviations, diameter=deviation)
    return replace(estimates, diameter=diameter, fit=fit, deviations=deviations)


def _at_diameter(signal: Signal, diameter: float, config: Config, context: Context) -> Estimates:
    tracer = config.particles.langevin(diameter)
    particles = particle_model(signal.sequence, signal.channels, tracer, context)
    found = fit_chain(chain_problem(particles, signal.clearest, config, context), config)
    if not found.sign_is_sure and not found.fit.fits_badly and len(signal.sequence.axes) < 3:
        # Strong tracer far outside can pass for negative tracer nearby.
        term, chain = object_term(signal, config, context), found.chain
        other = replace(found, chain=replace(chain, polarity=-chain.polarity))
        term.has_outside = True
        found = min((found, other), key=lambda each: sizes.paper_cost(term, each, 1.2 * diameter))
    origin: DiameterOrigin = "guess" if config.particles.diameter == "auto" else "given"
    return replace(found, diameter=diameter, fit=replace(found.fit, diameter_origin=origin))


def looks_like_moment(
    signal: Signal, estimates: Estimates, config: Config, context: Context
) -> bool:
    """An endless τ undoes the coil's derivative, as does a transfer function that includes it."""
    sequence = signal.sequence
    lag = 2 * np.pi * sequence.drive_frequencies.max() * estimates.tau.min()
    if config.adapt.tau != "auto" or (lag < LONG_LAG and not estimates.fit.fits_badly):
        return False
    tracer = config.particles.langevin(estimates.diameter)
    coil = particle_model(sequence, signal.channels, tracer, context)
    moment = FilteredModel(coil, 1 / (1j * np.arange(len(sequence.omega)).clip(1)))
    found = fit_chain(chain_problem(moment, signal.clearest, config, context), config).fit
    return not found.fits_badly and found.misfit <= 1.05 * estimates.fit.misfit


def complete_chain(
    particles: Model, signal: Signal, known: TracerCalibration, config: Config, context: Context
) -> ReceiveChain:
    """The parameters' receive chain, else the tracer file's. What neither gives is fitted."""
    gains = tuple(known.gains.get(channel, 1.0) for channel in signal.channels)
    unknown = ~np.isin(signal.channels, list(known.gains))
    stored = {"delay": known.delay, "phase": known.phase}
    held: dict[str, object] = {
        name: (value,) for name, value in stored.items() if value is not None
    }
    held |= {} if unknown.all() else {"gain": gains, "polarity": 1}
    held = {name: v for name, v in held.items() if getattr(config.preprocess, name) == "auto"}
    settings = config.changed("preprocess", **held).preprocess
    free_gains = unknown if "gain" in held and unknown.any() else None
    given = {name: getattr(settings, name) for name in ("delay", "phase", "gain")}
    if free_gains is None and "auto" not in (*given.values(), settings.polarity):
        values = (per_axis(v, signal.channels, f"preprocess.{name}") for name, v in given.items())
        return replace(ReceiveChain(*values), polarity=int(settings.polarity))  # type: ignore[arg-type]
    config = replace(config, preprocess=settings, adapt=Adapt(tau=(0.0,)))
    problem = chain_problem(particles, signal.clearest, config, context, free_gains)
    return fit_chain(problem, config).chain


def fit_chain(problem: Problem, config: Config) -> Estimates:
    """τ and the receive chain that maximise the marginal likelihood of `evidence`."""
    fit, signs = search(problem)
    rows = problem.rows
    noise_alone = 2 * len(rows.data) * np.log(max(np.linalg.norm(rows.data) ** 2, TINY))
    has_signal = bool(noise_alone - fit.cost > LEAST_EVIDENCE)
    covariance = covariance_of(problem.rows.signed(signs), fit, problem.free)
    if has_signal:
        fit, covariance = snap_phase(problem, fit, signs, covariance)
    found, polarity, is_sure = 0 * fit.parameters, config.preprocess.polarity, True
    if has_signal:
        found = fit.parameters.copy()
        found[PHASE], polarity, is_sure = _phase_and_polarity(
            problem, fit, signs, polarity, problem.context
        )
    elif polarity == "auto":
        polarity = 1

    units = np.array([1 / problem.rate, 1 / problem.rate, 1])
    tau, delay, phase = problem.fixed[:3] + (found[:3] * units)[:, None]
    gain = problem.fixed[3] * np.exp(found[GAINS]) * (signs if has_signal else 1)
    held = np.zeros(len(problem.free))
    held[[DELAY, PHASE]] = config.preprocess.delay_deviation, config.preprocess.phase_deviation
    held[:3] *= ~problem.free[:3] / units
    # Each estimate moves with an error of the values that were held.
    deviation = np.sqrt(covariance.diagonal() + (covariance @ fit.curvature / 2) ** 2 @ held**2)
    timing = [float(deviation[n] * units[n]) if problem.free[n] else None for n in KEYS]
    gains = (deviation[GAINS] * abs(gain)).tolist() if config.preprocess.gain == "auto" else None
    return Estimates(
        ReceiveChain(delay, phase, gain, polarity),
        tau,
        config.particles.nominal.diameter,
        Deviations(timing[TAU], timing[DELAY], timing[PHASE], gains),
        _judge(problem, fit, signs, covariance, has_signal),
        is_sure,
    )


def with_tau(signal: Signal, earlier: Estimates, config: Config, context: Context) -> Estimates:
    """The `earlier` estimates with the τ that `config` asks for, the receive chain held."""
    if config.adapt.tau != "auto":
        tau = per_axis(config.adapt.tau, signal.channels, "adapt.tau")
        return replace(earlier, tau=tau, deviations=replace(earlier.deviations, tau=None))
    if earlier.deviations.tau is not None:
        return earlier
    chain = earlier.chain
    held = {name: tuple(getattr(chain, name)) for name in ("delay", "phase", "gain")}
    config = config.changed("preprocess", **held, polarity=chain.polarity)
    found = _at_diameter(signal, earlier.diameter, config, context)
    return replace(
        earlier, tau=found.tau, deviations=replace(earlier.deviations, tau=found.deviations.tau)
    )


def _phase_and_polarity(
    problem: Problem, fit: Fit, signs: Array, given: int | Auto, context: Context
) -> tuple[float, int, bool]:
    """The likelihood cannot tell the overall sign, or half a turn of phase. Positivity can."""
    turns = int(np.floor(fit.parameters[PHASE] / np.pi + 0.25))
    phase = float(fit.parameters[PHASE] - np.pi * turns)
    data = evidence.stacked(problem.rows.signed(signs).data)
    sign, is_sure = positive_sign(fit.system, problem.model.images, data)
    polarity = sign * (-1 if turns % 2 else 1)
    if given == "auto" or given == polarity:
        return phase, polarity, is_sure or given != "auto"
    if problem.free[PHASE]:
        return phase - np.pi, given, True
    context.warn("A positive image needs the other sign; set preprocess.polarity to auto.")
    return phase, given, True


def _judge(
    problem: Problem, fit: Fit, signs: Array, covariance: Array, has_signal: bool
) -> FitQuality:
    data = problem.rows.signed(signs).data
    residual = np.linalg.norm(data - fit.model) ** 2
    expected = len(data) - fit.leverage.sum() / 2
    misfit = float(np.sqrt(residual / max(expected, 1)))
    unexplained = float(np.sqrt(max(residual - expected, 0) / max(np.linalg.norm(data) ** 2, TINY)))
    fits_badly = has_signal and misfit > BAD_MISFIT and unexplained > BAD_SHARE
    tau, deviation = fit.parameters[TAU], np.sqrt(covariance[TAU, TAU])
    if (
        has_signal
        and not fits_badly
        and problem.free[TAU]
        and problem.free[DELAY]
        and deviation > 0.15 * tau
    ):
        log.info(
            f"This scan cannot tell tau ({tau / problem.rate * 1e6:.2g} ± "
            f"{deviation / problem.rate * 1e6:.2g} µs) and the delay apart. "
            "The image hardly depends "
            "on that, but for tau itself fix preprocess.delay from a strong scan (--save-config)."
        )
    return FitQuality(has_signal, bool(fits_badly), misfit, unexplained)
