"""The likelihood of a scan over what is left to `auto`, and finding its maximum.

Times are in units of 1/ω of the fastest drive, 6.1 µs for the paper's sequence.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.debye import chain_search, evidence
from mpirecon.calibration.debye.coarse_model import CoarseModel, coarse_model
from mpirecon.calibration.debye.evidence import DELAY, GAINS, PHASE, SCALE, TAU, Fit, Rows
from mpirecon.config.axes import per_axis
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.signal import Spectrum
from mpirecon.models.model import Model

# A very long τ is a rival summit to a short one with 90° more phase, so each kind gets a search.
TAU_GRIDS = (np.array([0.05, 0.1, 0.2, 0.35]), np.array([0.6, 1, 1.6, 2.5, 5, 10]))
SHORT_TAU = 0.1
LONGEST_TAU = 100.0
LONGEST_DELAY = 2.0  # half a period, π, would mirror the image and fit almost as well
KEYS = {TAU: "adapt.tau", DELAY: "preprocess.delay", PHASE: "preprocess.phase"}


@dataclass(frozen=True, eq=False)
class Problem:
    """The likelihood's rows with the fixed parameters folded in, and which are left free."""

    model: CoarseModel
    rows: Rows
    fixed: Array  # τ, delay, phase and gain (4, C); neutral where free
    free: Array
    rate: float  # the unit of 1/time
    context: Context

    @property
    def bounds(self) -> Array:
        high = np.full(len(self.free), 60.0)
        high[[TAU, DELAY]] = LONGEST_TAU, LONGEST_DELAY
        return np.array([np.where(np.arange(len(high)) == TAU, 0, -high), high])


def chain_problem(
    particles: Model,
    spectrum: Spectrum,
    config: Config,
    context: Context,
    free_gains: Array | None = None,
) -> Problem:
    """For the model of the `particles` alone, without relaxation and receive chain.

    `free_gains` (C,) marks gains that are to be found although `config` has a value for them.
    """
    sequence, channels = particles.sequence, particles.channels
    keys = [*KEYS.values(), "preprocess.gain"]
    given = [config.values()[key] for key in keys]
    fixed = np.array(
        [
            np.full(len(channels), neutral) if value == "auto" else per_axis(value, channels, key)
            for key, value, neutral in zip(keys, given, (0.0, 0.0, 0.0, 1.0), strict=True)
        ]
    )
    model = coarse_model(particles, spectrum, context)
    tau, delay, phase, gain = fixed[:, model.channel]
    known = gain / abs(gain).max() * np.exp(1j * (phase - model.omega * delay))
    rate = 2 * np.pi * float(sequence.drive_frequencies.max())
    rows = Rows(
        model.data, model.basis * known[:, None], model.omega / rate, tau * rate, model.channel
    )
    # Gains are relative to the first channel with any rows.
    gains = np.isin(range(len(channels)), np.unique(model.channel)[1:]) & (given[3] == "auto")
    gains = gains if free_gains is None else free_gains
    free = np.array([*(value == "auto" for value in given[:3]), True, *gains])
    return Problem(model, rows, fixed, free, rate, context)


def search(problem: Problem) -> tuple[Fit, Array]:
    """The likelihood's maximum, and the sign of each channel."""
    grids = TAU_GRIDS if problem.free[TAU] else TAU_GRIDS[:1]
    with ThreadPoolExecutor(problem.context.threads) as pool:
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
    if free[GAINS].any():
        start[GAINS], signs = chain_search.best_gains(rows, start)
        start[GAINS], signs = start[GAINS] * free[GAINS], np.where(free[GAINS], signs, 1)
    start[SCALE] = chain_search.first_scale(rows.where(rows.channel == rows.channel.min()))
    return evidence.maximise(rows.signed(signs), start, free, problem.bounds), signs


def covariance_of(rows: Rows, fit: Fit, free: Array) -> Array:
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


def snap_phase(problem: Problem, fit: Fit, signs: Array, covariance: Array) -> tuple[Fit, Array]:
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
    covariance = covariance_of(problem.rows.signed(signs), snapped, free)
    covariance[PHASE, PHASE] = variance
    return snapped, covariance
