"""Relaxation time, delay, phase, gains and polarity, estimated from the scan itself."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.model import Config
from mpirecon.config.reconstruction import Auto
from mpirecon.context import Context, log
from mpirecon.data.signal import Findings, Signal
from mpirecon.estimation import evidence
from mpirecon.estimation.chain_problem import (
    KEYS,
    Problem,
    covariance_of,
    pose,
    search,
    snap_phase,
)
from mpirecon.estimation.evidence import DELAY, GAINS, PHASE, TAU, Fit
from mpirecon.estimation.polarity import positive_sign
from mpirecon.physics.sequence import ScanSequence

LEAST_EVIDENCE = 40.0  # in -2 log likelihood, over noise alone; the search itself gains about 20
BAD_MISFIT, BAD_SHARE = 1.3, 0.005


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
    covariance = covariance_of(problem.rows.signed(signs), fit, problem.free)
    if has_signal:
        fit, covariance = snap_phase(problem, fit, signs, covariance)
    found, polarity = 0 * fit.parameters, config.preprocess.polarity
    if has_signal:
        found = fit.parameters.copy()
        found[PHASE], polarity = _phase_and_polarity(problem, fit, signs, polarity, context)
    elif polarity == "auto":
        polarity = 1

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


def _phase_and_polarity(
    problem: Problem, fit: Fit, signs: Array, given: int | Auto, context: Context
) -> tuple[float, int]:
    """The likelihood cannot tell the overall sign, or half a turn of phase. Positivity can."""
    turns = int(np.floor(fit.parameters[PHASE] / np.pi + 0.25))
    phase = float(fit.parameters[PHASE] - np.pi * turns)
    data = evidence.stacked(problem.rows.signed(signs).data)
    polarity = positive_sign(fit.system, problem.model.images, data) * (-1 if turns % 2 else 1)
    if given == "auto" or given == polarity:
        return phase, polarity
    if problem.free[PHASE]:
        return phase - np.pi, given
    context.warn("A positive image needs the other sign; set preprocess.polarity to auto.")
    return phase, given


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
            f"{unexplained:.1%} of the signal. Expect artefacts, and do not read tau as a property "
            "of the tracer. Check the diameter, the transfer function and any fixed parameter."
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
