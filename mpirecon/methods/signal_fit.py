"""`data_term: signal`: fit the image to the measured spectrum, each bin weighted by its noise."""

from collections.abc import Callable, Iterable

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from mpirecon.methods import schedule, uncertainty
from mpirecon.methods.fit import Fit, Settled, fit_frames
from mpirecon.methods.priors import (
    FRAMES_PER_TASK,
    Prior,
    Weights,
    choose_prior,
    in_threads,
    tracer_by_tracer,
)
from mpirecon.methods.solver_choice import choose_solver
from mpirecon.models.model import Model
from mpirecon.numerics.data_steps import DataSolver, DirectSolver, DualSolver, Step
from mpirecon.numerics.denoisers.learned import in_eight_orientations
from mpirecon.numerics.operator import Diagonal, as_real
from mpirecon.numerics.splitting import Admm
from mpirecon.physics.grid import Grid

Counter = Callable[[str, int], Iterable[int]]

NU_RANGE = (1e-10, 1e3)  # relative to |A|²
ITERATIONS = {"bundled": 8, "drunet": 30, "custom": 30, "tv": 200, None: 100}
CHEAP_PRIORS = ("bundled", "tv", None)
# Precision, tolerance and limit of each data step.
CG_THOROUGH, CG_QUICK = (np.float64, 1e-5, 300), (np.float32, 0.02, 25)
CG_QUICK_VOXELS = 6000  # and any volume
CG_MOST_ITERATIONS = 70  # of the splitting, by default
TV_NU, TV_WEIGHT, TV_ITERATIONS = 0.5, 0.02, 3
FILLED_RANGE = (0.005, 0.5)
NOT_CONVERGED = (
    "The fit's conjugate gradients stopped at their limit without converging, so the image may be "
    "inaccurate. Raise deconvolve.nu0, or set deconvolve.solver to direct."
)


def fit_signal(
    signal: Signal,
    model: Model,
    noise: Array,
    grid: Grid,
    settings: Deconvolve,
    weights: Weights | None,
    context: Context,
) -> Fit:
    """ρ = argmin |(model ρ − spectrum) / noise|² + prior(ρ), by plug-and-play ADMM."""
    prior = choose_prior(settings, grid, signal.spectra.count, weights, context)
    fit = SignalFit(signal, model, noise, grid, prior, settings, context)
    frames, reference = fit_frames(fit, signal.spectra, signal.reference, model.image_shape(grid))
    samples = fit.noise_samples(signal, reference)
    return Fit(frames, reference, grid, fit.settled, fit.nu0_deviation, samples, fit.resolution)


class SignalFit:
    """Maps spectra (F, P, C, K) to images."""

    def __init__(
        self,
        signal: Signal,
        model: Model,
        noise: Array,
        grid: Grid,
        prior: Prior,
        settings: Deconvolve,
        context: Context,
    ) -> None:
        self._prior, self._context, self._single = prior, context, signal.spectra.count == 1
        self._dimensions = len(grid.axes)
        self._bins, self._whitening = model.bins, model.phases.conj() / noise[model.bins]
        # Scaled so that single precision suffices whatever the signal's unit.
        weights = self._whitening
        self._unit = 1 / (
            abs(weights).max() * grid.voxel_volume * signal.sequence.drive_frequencies.max()
        )
        solver = choose_solver(settings.solver, grid, model.resolution, 2 * len(weights))
        threads = context.threads if self._single else 1
        self._solver = _build_solver(solver, model, grid, weights * self._unit, threads, context)
        self._linear = prior.name is None and not prior.positivity
        usual = ITERATIONS[prior.name]
        if solver == "cg" and _is_large(grid):
            usual = min(usual, CG_MOST_ITERATIONS)
        self._iterations = usual if settings.iterations == "auto" else settings.iterations

        step, zero = self._bind(rows := self._rows(signal.reference[None]))
        norm = self._solver.norm
        if settings.nu0 == "auto":
            nu = schedule.balance_nu(step, zero, np.array([1e-4 * norm]), 1.0, NU_RANGE[1] * norm)
            nu0 = float(np.clip(nu[0] / norm, *NU_RANGE))
            step, zero = self._bind(rows)
        else:
            nu0 = settings.nu0
        self._nu = nu0 * norm
        tikhonov = step(zero, np.array([self._nu]))
        peak = schedule.peak_of(tikhonov)[0]
        self._noise = np.sqrt(self._nu) * peak  # as ν₀ implies it
        self._reference = (step, tikhonov)
        self.nu0_deviation = nu0 * 2 * self._scatter() / peak if settings.nu0 == "auto" else None
        if isinstance(self._solver, DirectSolver):
            self._solver.drop_below(1e-4 * self._nu)
        self.resolution = uncertainty.resolution(
            self._solver, 2 * len(weights), self._nu, grid, signal.sequence
        )
        self._cheap = self._solver.exact and not _is_large(grid) and prior.name in CHEAP_PRIORS
        self.settled = Settled(prior.name, nu0, solver, 1 if self._linear else self._iterations)

    def __call__(self, spectra: Array) -> Array:
        if self._single:
            step, tikhonov = self._reference
            return self._refine(step, tikhonov, np.array([self._nu]), self._count) * self._unit
        per_task = 32 if self._linear else FRAMES_PER_TASK if self._solver.exact else 1
        rows = self._rows(spectra)
        return in_threads(self._fit, rows, self._context.threads, per_task) * self._unit

    def noise_samples(self, signal: Signal, reference: Array) -> Array:
        """Draws of what the noise does to `reference`, the image of the signal's."""
        weights = abs(self._whitening)
        noise = uncertainty.noise_draws(np.where(weights, signal.noise[self._bins], 0) * weights)
        if self._linear:
            samples = self._fit(noise)
        elif self._cheap:
            rows = self._rows(signal.reference[None]) + noise
            images = in_threads(self._fit, rows, self._context.threads, len(rows) // 2)
            samples = uncertainty.about_their_mean(images)
        else:
            samples = uncertainty.scatter_on_support(self._solver, noise, reference, self._nu)
        return samples * self._unit

    def _rows(self, spectra: Array) -> Array:
        return as_real(spectra[:, self._bins] * self._whitening)

    def _bind(self, rows: Array) -> tuple[Step, Array]:
        return self._solver.bind(rows), np.zeros((len(rows), *self._solver.shape), np.float32)

    def _scatter(self) -> float:
        """What noise alone leaves in a voxel of the Tikhonov image."""
        noise = np.random.default_rng(0).normal(0, 0.5**0.5, (1, 2 * self._whitening.size))
        zero = np.zeros((1, *self._solver.shape), np.float32)
        return float(self._solver.bind(noise)(zero, np.array([self._nu])).std())

    def _count(self, label: str, iterations: int) -> Iterable[int]:
        return self._context.track(label, range(iterations), iterations)

    def _fit(self, rows: Array) -> Array:
        """Each frame with a ν of its own."""
        (step, zero), nu = self._bind(rows), np.full(len(rows), self._nu)
        if not self._linear:
            nu = schedule.balance_nu(step, zero, nu, self._noise, NU_RANGE[1] * self._solver.norm)
        return self._refine(step, step(zero, nu), nu, lambda _, iterations: range(iterations))

    def _refine(self, step: Step, tikhonov: Array, nu: Array, count: Counter) -> Array:
        if self._linear:
            return tikhonov
        splitting, peak = Admm(step, tikhonov, nu), schedule.peak_of(tikhonov)
        if self._prior.positivity:
            iterations = count("Warming up", schedule.WARM_UP_ITERATIONS)
            splitting = schedule.warm_up(step, tikhonov, nu, iterations)
        refine = self._with_network if self._prior.network else self._convex
        image = refine(splitting, nu, peak, count("Deconvolving", self._iterations))
        if not self._prior.positivity:
            return image
        return schedule.restore_amount(step, image, nu, self._solver.norm)

    def _convex(self, splitting: Admm, nu: Array, peak: Array, steps: Iterable[int]) -> Array:
        """TV's weight falls with the share of the image that is filled: more tracer, more edges."""
        filled = abs(splitting.image).reshape(len(nu), -1).mean(axis=1) / peak
        nu = nu * TV_NU / np.clip(filled, *FILLED_RANGE)
        denoise = tracer_by_tracer(self._prior.denoiser(TV_WEIGHT, TV_ITERATIONS), self._dimensions)
        for _ in steps:
            splitting.iterate(nu, denoise, peak, schedule.OVER_RELAXATION)
        return splitting.image

    def _with_network(self, splitting: Admm, nu: Array, peak: Array, steps: Iterable[int]) -> Array:
        """The mean of the later half of the iterates, each denoised in another orientation.

        That evens out the network's own whims, at no cost.
        """
        denoise = tracer_by_tracer(in_eight_orientations(self._prior.denoiser()), self._dimensions)
        total = np.zeros_like(splitting.image)
        first = self._iterations // 2
        for iteration in steps:
            weight, sigma = schedule.annealed(iteration)
            splitting.iterate(weight * nu, denoise, sigma * peak)
            if iteration >= first:
                total += splitting.image
        return total / (self._iterations - first)


def _is_large(grid: Grid) -> bool:
    return len(grid.axes) == 3 or grid.voxels > CG_QUICK_VOXELS


def _build_solver(
    kind: str, model: Model, grid: Grid, weights: Array, threads: int, context: Context
) -> DataSolver:
    if kind == "cg":
        dtype, tolerance, limit = CG_QUICK if _is_large(grid) else CG_THOROUGH
        rows = Diagonal(weights.astype(np.result_type(dtype, np.complex64)))
        operator = rows @ model.operator(grid, dtype, threads)
        return DualSolver(operator, tolerance, limit, lambda: context.warn(NOT_CONVERGED))
    factors = model.factors(grid, context)
    response = Diagonal(weights).forward(factors.response)
    return DirectSolver.of(factors.basis, response, model.image_shape(grid), 1e-12, np.float32)
