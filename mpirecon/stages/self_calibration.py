"""Relaxation time, delay, phase, gains and polarity, estimated from the scan itself."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.model import Config
from mpirecon.context import Context, log
from mpirecon.data import Findings, Signal
from mpirecon.numerics import chain_search, evidence
from mpirecon.numerics.evidence import DELAY, GAINS, PHASE, SCALE, TAU, Fit, Rows
from mpirecon.numerics.positivity import positive_sign
from mpirecon.physics.sequence import ScanSequence
from mpirecon.stages.calibration_rows import CoarseModel, coarse_model
from mpirecon.stages.selection import per_axis

# Times are in units of 1/ω of the fastest drive, 6.1 µs for the paper's sequence.
# A very long τ is a rival summit to a short one with 90° more phase, so each kind gets a search.
TAU_GRIDS = (np.array([0.05, 0.1, 0.2, 0.35]), np.array([0.6, 1, 1.6, 2.5, 5, 10]))
SHORT_TAU = 0.1
LONGEST_TAU = 100.0
LONGEST_DELAY = 2.0  # half a period, π, would mirror the image and fit almost as well
LEAST_EVIDENCE = 40.0  # in -2 log likelihood, over noise alone; searching noise gains up to 25
BAD_MISFIT, BAD_SHARE = 1.3, 0.005
KEYS = {TAU: "adapt.tau", DELAY: "preprocess.delay", PHASE: "preprocess.phase"}


@dataclass(frozen=True, eq=False)
class Calibration:
    """tau, delay (s), phase (rad) and gain are (C,)."""

    tau: Array
    delay: Array
    phase: Array
    gain: Array
    polarity: int
    findings: Findings

    def chain(self, omega: Array) -> Array:
        """From the coil signal to the data, transfer function aside: complex (C, K)."""
        turn = np.exp(1j * (self.phase[:, None] - np.outer(self.delay, omega)))
        return self.polarity * self.gain[:, None] * turn


@dataclass(frozen=True, eq=False)
class Problem:
    """The likelihood's rows with the fixed parameters folded in, and which are left free."""

    model: CoarseModel
    rows: Rows
    fixed: Array  # τ, delay, phase and gain (4, C); neutral where free
    free: Array
    rate: float  # the unit of 1/time

    @property
    def bounds(self) -> Array:
        high = np.full(len(self.free), 60.0)
        high[[TAU, DELAY]] = LONGEST_TAU, LONGEST_DELAY
        return np.array([np.where(np.arange(len(high)) == TAU, 0, -high), high])


def self_calibrate(
    sequence: ScanSequence,
    channels: tuple[int, ...],
    spectrum: Array,
    noise: Array,
    config: Config,
    context: Context,
) -> Calibration:
    """Estimate what `config` leaves to `auto`, from a `spectrum` (P, C, K) and its `noise`."""
    problem = pose(sequence, channels, spectrum, noise, config, context)
    fit, signs = search(problem, context.threads)
    rows = problem.rows
    noise_alone = 2 * len(rows.data) * np.log(max(np.linalg.norm(rows.data) ** 2, 1e-300))
    has_signal = bool(noise_alone - fit.cost > LEAST_EVIDENCE)
    covariance = _covariance(problem.rows.signed(signs), fit, problem.free)
    if has_signal:
        fit, covariance = _snap_phase(problem, fit, signs, covariance)
    # A phase is known up to half a turn, which the polarity then takes up.
    turns = np.floor(fit.parameters[PHASE] / np.pi + 0.25)
    found = fit.parameters * has_signal
    found[PHASE] -= np.pi * turns * has_signal
    polarity = config.preprocess.polarity
    if polarity == "auto":
        data = evidence.stacked(rows.signed(signs).data) * (-1) ** turns
        polarity = positive_sign(fit.system, problem.model.images, data) if has_signal else 1

    units = np.array([1 / problem.rate, 1 / problem.rate, 1])
    tau, delay, phase = problem.fixed[:3] + (found[:3] * units)[:, None]
    gain = problem.fixed[3] * np.exp(found[GAINS]) * (signs if has_signal else 1)
    deviation = np.sqrt(covariance.diagonal())
    resolved: dict[str, Any] = dict(
        zip(KEYS.values(), map(_compact, (tau, delay, phase)), strict=True)
    )
    resolved |= {"preprocess.gain": gain.tolist(), "preprocess.polarity": polarity}
    uncertainty: dict[str, Any] = {
        key: float(deviation[index] * units[index])
        for index, key in KEYS.items()
        if problem.free[index]
    }
    if config.preprocess.gain == "auto":
        uncertainty["preprocess.gain"] = (deviation[GAINS] * abs(gain)).tolist()
    diagnostics = _judge(problem, fit, signs, covariance, has_signal, context)
    findings = Findings(resolved, uncertainty, diagnostics)
    if has_signal and uncertainty:
        log.info("Estimated from the scan: %s", describe_estimates(findings))
    return Calibration(tau, delay, phase, gain, polarity, findings)


def estimate_tau(signal: Signal, config: Config, context: Context) -> Findings:
    """τ alone, for a signal whose receive chain is taken out already."""
    neutral = {"delay": (0.0,), "phase": (0.0,), "gain": (1.0,), "polarity": 1}
    config = replace(config, preprocess=config.preprocess.model_copy(update=neutral))
    found = self_calibrate(
        signal.sequence, signal.channels, signal.reference, signal.noise, config, context
    ).findings
    return Findings(
        {"adapt.tau": found.resolved["adapt.tau"]}, found.uncertainty, found.diagnostics
    )


def pose(
    sequence: ScanSequence,
    channels: tuple[int, ...],
    spectrum: Array,
    noise: Array,
    config: Config,
    context: Context,
) -> Problem:
    keys = [*KEYS.values(), "preprocess.gain"]
    given = [config.values()[key] for key in keys]
    fixed = np.array(
        [
            np.full(len(channels), neutral) if value == "auto" else per_axis(value, channels, key)
            for key, value, neutral in zip(keys, given, (0.0, 0.0, 0.0, 1.0), strict=True)
        ]
    )
    model = coarse_model(
        sequence, channels, spectrum, noise, config.particles.saturation_field, context
    )
    tau, delay, phase, gain = fixed[:, model.channel]
    known = gain / abs(gain).max() * np.exp(1j * (phase - model.omega * delay))
    rate = 2 * np.pi * float(sequence.drive_frequencies.max())
    rows = Rows(
        model.data, model.basis * known[:, None], model.omega / rate, tau * rate, model.channel
    )
    # Gains are relative to the first channel with any rows.
    gains = np.isin(range(len(channels)), np.unique(model.channel)[1:]) & (given[3] == "auto")
    free = np.array([*(value == "auto" for value in given[:3]), True, *gains])
    return Problem(model, rows, fixed, free, rate)


def describe_estimates(findings: Findings) -> str:
    """Such as "tau 5.01 ± 0.03 µs, phase 90 ± 1°"."""
    units = {
        "tau": (1e6, " µs"),
        "delay": (1e6, " µs"),
        "phase": (180 / np.pi, "°"),
        "gain": (1, ""),
    }
    parts = []
    for key, deviation in findings.uncertainty.items():
        name = key.partition(".")[2]
        if name in units:
            factor, unit = units[name]
            pairs = zip(np.ravel(findings.resolved[key]), np.ravel(deviation), strict=False)
            texts = [f"{v * factor:.3g}" + (f" ± {d * factor:.2g}" if d else "") for v, d in pairs]
            parts.append(f"{name} {' / '.join(texts)}{unit}")
    return ", ".join(parts)


def search(problem: Problem, threads: int) -> tuple[Fit, Array]:
    """The likelihood's maximum, and the sign of each channel."""
    grids = TAU_GRIDS if problem.free[TAU] else TAU_GRIDS[:1]
    with ThreadPoolExecutor(threads) as pool:
        return min(pool.map(partial(_climb, problem), grids), key=lambda found: found[0].cost)


def _climb(problem: Problem, taus: Array) -> tuple[Fit, Array]:
    rows, free = problem.rows, problem.free
    start, signs = np.zeros(len(free)), np.ones(len(free[GAINS]))
    grids = (
        taus,
        np.linspace(-LONGEST_DELAY, LONGEST_DELAY, 161),
        np.arange(0, np.pi, np.pi / 60),
    )
    if free[:3].any():
        searched = (grid if free[index] else np.zeros(1) for index, grid in enumerate(grids))
        start[:3] = chain_search.best_timing(rows, *searched)
    first = int(rows.channel.min())
    if free[GAINS].any():
        start[GAINS], signs = chain_search.best_gains(rows, start, first)
    start[SCALE] = chain_search.first_scale(rows.where(rows.channel == first))
    return evidence.maximise(rows.signed(signs), start, free, problem.bounds), signs


def _covariance(rows: Rows, fit: Fit, free: Array) -> Array:
    """Near τ = 0 only second-order terms tell τ from the delay, and the curvature there is nil.

    τ's deviation then falls as 1/τ, and is taken at the τ that it equals.
    """
    covariance = fit.covariance(free)
    tau = fit.parameters[TAU]
    if not (free[TAU] and free[DELAY]) or tau >= SHORT_TAU or covariance[TAU, TAU] <= tau**2:
        return covariance

    def at(longer: float) -> Array:
        parameters = fit.parameters.copy()
        parameters[[TAU, DELAY]] += longer - tau, tau - longer
        return evidence.evaluate(rows, parameters).covariance(free)

    return at(min(np.sqrt(SHORT_TAU * np.sqrt(at(SHORT_TAU)[TAU, TAU])), 1))


def _snap_phase(problem: Problem, fit: Fit, signs: Array, covariance: Array) -> tuple[Fit, Array]:
    """Take a multiple of 90°, which is what conventions produce, unless the data object."""
    change = np.round(fit.parameters[PHASE] / (np.pi / 2)) * np.pi / 2 - fit.parameters[PHASE]
    variance = covariance[PHASE, PHASE]
    if not problem.free[PHASE] or change**2 > 16 * variance:
        return fit, covariance
    free = problem.free & (np.arange(len(problem.free)) != PHASE)
    start = np.clip(fit.parameters + covariance[PHASE] / variance * change, *problem.bounds)
    snapped = evidence.maximise(problem.rows.signed(signs), start, free, problem.bounds)
    if snapped.cost > fit.cost + 9:
        return fit, covariance
    covariance = _covariance(problem.rows.signed(signs), snapped, free)
    covariance[PHASE, PHASE] = variance
    return snapped, covariance


def _judge(
    problem: Problem, fit: Fit, signs: Array, covariance: Array, has_signal: bool, context: Context
) -> dict[str, Any]:
    """Say what the user must know about the fit, and return its figures."""
    data = problem.rows.signed(signs).data
    residual = np.linalg.norm(data - fit.model) ** 2
    expected = len(data) - fit.leverage.sum() / 2
    misfit = float(np.sqrt(residual / max(expected, 1)))
    unexplained = float(
        np.sqrt(max(residual - expected, 0) / max(np.linalg.norm(data) ** 2, 1e-300))
    )
    fits_badly = has_signal and misfit > BAD_MISFIT and unexplained > BAD_SHARE
    tau, deviation = fit.parameters[TAU], np.sqrt(covariance[TAU, TAU])
    if not has_signal:
        context.warn(
            "There is no signal above the noise. Nothing is estimated, and the image is noise."
        )
    if fits_badly:
        context.warn(
            f"The model fits this scan badly: the residual is {misfit:.1f} times the noise and "
            f"{unexplained:.1%} of the signal. Expect artefacts, and do not "
            "read tau as a property of "
            "the tracer. Check the diameter, the transfer function and any fixed parameter."
        )
    if has_signal and problem.free[TAU] and problem.free[DELAY] and deviation > 0.15 * tau:
        context.warn(
            f"This scan cannot tell tau ({tau / problem.rate * 1e6:.2g} ± "
            f"{deviation / problem.rate * 1e6:.2g} µs) and the delay apart. "
            "The image hardly depends "
            "on that, but for tau itself fix preprocess.delay from a strong scan (--save-config)."
        )
    return {
        "has_signal": has_signal,
        "fits_badly": bool(fits_badly),
        "misfit": misfit,
        "unexplained": unexplained,
    }


def _compact(values: Array) -> float | list[float]:
    """One number if all channels share it."""
    return float(values[0]) if (values == values[0]).all() else values.tolist()
