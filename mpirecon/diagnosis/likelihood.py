"""What a report needs beyond the stages' results."""

from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.signal import CoreResponse, Signal
from mpirecon.estimation import chain_problem as calibration_search
from mpirecon.estimation import evidence
from mpirecon.estimation.evidence import DELAY, TAU
from mpirecon.methods.imaging import Deconvolution
from mpirecon.models.langevin_operator import SignalOperator
from mpirecon.physics import debye
from mpirecon.preprocess.selection import per_axis

NEAR = np.array([1, 2, 3, 5])  # standard deviations either side of the best τ
FAR = np.array([0, 0.25, 0.5, 0.75, 0.9, 1.1, 1.25, 1.5, 2])  # multiples of it


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """measured, fitted: coil spectra (P, C, K) of the reference, before adaption, with `noise`.

    log_likelihood: relative to its maximum at each of `taus` (s), with all that is `auto` refitted.
    """

    measured: Array
    fitted: Array
    noise: Array
    taus: Array
    log_likelihood: Array


def diagnose(
    core: CoreResponse, result: Deconvolution, config: Config, context: Context
) -> Diagnosis:
    signal, sequence = core.signal, core.signal.sequence
    tau = per_axis(
        np.ravel(core.findings.resolved["adapt.tau"]).tolist(), signal.channels, "adapt.tau"
    )
    adaption = (
        debye.adaption(config.adapt.method, sequence.omega, tau, sequence.step) * signal.damping
    )
    measured, noise = signal.reference / adaption, signal.noise / abs(adaption)
    model = SignalOperator(
        sequence, signal.channels, result.unknown, config.particles.saturation_field
    )
    langevin = model.forward(result.reference()[None]).view(complex).reshape(measured.shape)
    fitted = langevin * debye.relaxation(sequence.omega, tau) * signal.kept
    unadapted = replace(signal, reference=measured, noise=noise)
    return Diagnosis(measured, fitted, noise, *_profile(unadapted, config, context))


def _profile(signal: Signal, config: Config, context: Context) -> tuple[Array, Array]:
    neutral = {"delay": (0.0,), "phase": (0.0,), "gain": (1.0,)}
    fixed = {
        name: value for name, value in neutral.items() if getattr(config.preprocess, name) != "auto"
    }
    config = replace(
        config,
        preprocess=config.preprocess.model_copy(update=fixed),
        adapt=config.adapt.model_copy(update={"tau": "auto"}),
    )
    problem = calibration_search.pose(
        signal.sequence, signal.channels, signal.reference, signal.noise, config, context
    )
    best, signs = calibration_search.search(problem, context.threads)
    covariance, centre = best.covariance(problem.free), best.parameters[TAU]
    deviation = min(np.sqrt(covariance[TAU, TAU]), 1)
    taus = np.concatenate([centre + deviation * np.r_[-NEAR, NEAR], FAR * max(centre, 0.15)])
    free, rows = problem.free & (np.arange(len(problem.free)) != TAU), problem.rows.signed(signs)
    costs = {centre: best.cost}
    for side in (np.sort(taus[taus > centre]), -np.sort(-taus[(taus < centre) & (taus >= 0)])):
        fit = best
        for tau in context.track("Profiling the likelihood", side, len(side)):
            start = fit.parameters.copy()
            # A longer τ is mostly made up for by a shorter delay.
            start[DELAY] -= free[DELAY] * (tau - start[TAU]) / (1 + 9 * tau * start[TAU])
            start[TAU] = tau
            fit = evidence.maximise(
                rows, np.clip(start, *problem.bounds), free, problem.bounds, steps=8
            )
            costs[tau] = fit.cost
    taus, values = np.array(sorted(costs.items())).T
    return taus / problem.rate, (values.min() - values) / 2
