"""`data_term: signal`: fit the image to the measured spectrum, each bin weighted by its noise."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from mpirecon.methods import schedule, uncertainty
from mpirecon.methods.data_term import DataTerm, data_term, is_large
from mpirecon.methods.fit import Fit, Settled
from mpirecon.methods.priors import FRAMES_PER_TASK, Prior, Weights, choose_prior, tracer_by_tracer
from mpirecon.models.model import Model
from mpirecon.numerics.data_steps import DirectSolver, DualStep, Step
from mpirecon.numerics.denoisers.learned import in_eight_orientations
from mpirecon.numerics.splitting import Admm, Denoiser, positive_part
from mpirecon.numerics.threads import in_threads
from mpirecon.physics.grid import Grid

Counter = Callable[[str, int], Iterable[int]]

NU_RANGE = (1e-10, 1e3)  # relative to |A|²
LINEAR_VOLUME_NU = 0.5  # blur along three axes makes the peak understate a voxel
ITERATIONS = {"bundled": 8, "drunet": 30, "custom": 30, "tv": 200, None: 100}
COSTLY_ITERATIONS = 70  # at most, by default, where a data step is costly
BRIEF = 5  # iterations without a denoiser, up to which the fit stays a Tikhonov one
CHEAP_PRIORS = ("bundled", "tv", None)
TV_NU, TV_WEIGHT, TV_ITERATIONS = 0.5, 0.02, 3
FILLED_RANGE = (0.005, 0.5)
NOT_CONVERGED = (
    "The fit's conjugate gradients stopped at their limit without converging, so the image may be "
    "inaccurate. Raise deconvolve.nu0, or leave deconvolve.solver on auto."
)


def fit_signal(
    signal: Signal,
    model: Model,
    noise: Array,
    grid: Grid,
    settings: Deconvolve,
    weights: Weights | None,
    context: Context,
    is_wide: bool = False,
) -> Fit:
    """ρ = argmin |(model ρ − spectrum) / noise|² + prior(ρ), by plug-and-play ADMM.

    is_wide: whether `grid` reaches far beyond the trajectory.
    """
    prior = choose_prior(settings, grid, signal.spectra.count, weights, context, is_wide)
    term = data_term(signal, model, noise, grid, settings, context)
    fit = SignalFit(signal, term, grid, prior, settings, context)
    frames = signal.spectra.map(fit, model.image_shape(grid))
    reference = (frames.all() if frames.count == 1 else fit.in_full()(signal.reference[None]))[0]
    samples = fit.noise_samples(signal, reference)
    return Fit(frames, reference, grid, fit.settled, fit.nu0_deviation, samples, fit.resolution)


class SignalFit:
    """Maps spectra (F, P, C, K) to images."""

    def __init__(
        self,
        signal: Signal,
        term: DataTerm,
        grid: Grid,
        prior: Prior,
        settings: Deconvolve,
        context: Context,
    ) -> None:
        self._term, self._solver, self._grid = term, term.solver, grid
        self._prior, self._context, self._single = prior, context, signal.spectra.count == 1
        self._linear = prior.name is None and not prior.positivity
        self._iterations = self._iterations_for(settings)
        self._brief = prior.name is None and self._iterations <= BRIEF  # with one ν for all frames

        rows, norm = term.rows(signal.reference[None]), self._solver.norm
        if settings.nu0 == "auto":
            start = np.array([1e-4 * norm])
            nu = schedule.balance_nu(*self._bind(rows), start, 1.0, NU_RANGE[1] * norm)
            nu *= LINEAR_VOLUME_NU if self._linear and len(grid.axes) == 3 else 1
            nu0 = float(np.clip(nu[0] / norm, *NU_RANGE))
        else:
            nu0 = settings.nu0
        self._nu = nu0 * norm
        if isinstance(self._solver, DirectSolver):
            self._solver.drop_below((3e-3 if prior.single_pass or self._brief else 1e-4) * self._nu)
        step, zero = self._bind(rows)
        tikhonov = step(zero, np.array([self._nu]))
        peak = schedule.peak_of(tikhonov)[0]
        self._noise = np.sqrt(self._nu) * peak  # as ν₀ implies it
        self._reference = (step, tikhonov)
        self.nu0_deviation = nu0 * 2 * self._scatter() / peak if settings.nu0 == "auto" else None
        self.resolution = uncertainty.resolution(
            self._solver, rows.shape[1], self._nu, grid, signal.sequence
        )
        self.settled = Settled(prior.name, nu0, term.kind, self._iterations)

    def __call__(self, spectra: Array) -> Array:
        if self._single:
            images = self._refine(*self._reference, np.array([self._nu]), self._count)
        else:
            per_task = 1 if is_large(self._grid) else FRAMES_PER_TASK
            if self._solver.exact and self._brief:
                per_task *= 4
            images = in_threads(
                self._fit, self._term.rows(spectra), self._context.threads, per_task
            )
        return images * self._term.unit

    def in_full(self) -> "SignalFit":
        """Without the short cuts for series, whose haze would pass for a fault of the model."""
        if self._linear or not (self._brief or self._prior.single_pass):
            return self
        full = copy(self)
        full._prior, full._brief = replace(self._prior, single_pass=False), False
        full._iterations = ITERATIONS[self._prior.name]
        return full

    def noise_samples(self, signal: Signal, reference: Array) -> Array:
        """Draws of what the noise does to `reference`, the image of the signal's."""
        term, weights = self._term, abs(self._term.whitening)
        noise = uncertainty.noise_draws(
            np.where(weights, signal.noise.flat[term.bins], 0) * weights
        )
        if self._linear:
            step, zero = self._bind(noise)
            samples = step(zero, np.full(len(noise), self._nu))
        elif self._solver.exact and not is_large(self._grid) and self._prior.name in CHEAP_PRIORS:
            rows = term.rows(signal.reference[None]) + noise
            images = in_threads(self._fit, rows, self._context.threads, len(rows) // 2)
            samples = uncertainty.about_their_mean(images)
        else:
            samples = uncertainty.scatter_on_support(self._solver, noise, reference, self._nu)
        return samples * term.unit

    def _iterations_for(self, settings: Deconvolve) -> int:
        if self._linear or self._prior.single_pass:
            return 1
        if settings.iterations != "auto":
            return settings.iterations
        usual = ITERATIONS[self._prior.name]
        is_costly = is_large(self._grid) and not self._solver.exact
        return min(usual, COSTLY_ITERATIONS) if is_costly else usual

    def _bind(self, rows: Array) -> tuple[Step, Array]:
        return self._solver.bind(rows), np.zeros((len(rows), *self._solver.shape), np.float32)

    def _scatter(self) -> float:
        """What noise alone leaves in a voxel of the Tikhonov image."""
        step, zero = self._bind(uncertainty.noise_draws(np.ones(len(self._term.bins)))[:1])
        return float(step(zero, np.array([self._nu])).std())

    def _count(self, label: str, iterations: int) -> Iterable[int]:
        return self._context.track(label, range(iterations), iterations)

    def _fit(self, rows: Array) -> Array:
        """Each frame with a ν of its own, unless the fit is brief."""
        (step, zero), nu = self._bind(rows), np.full(len(rows), self._nu)
        if not self._brief:
            nu = schedule.balance_nu(step, zero, nu, self._noise, NU_RANGE[1] * self._solver.norm)
        return self._refine(step, step(zero, nu), nu, lambda _, iterations: range(iterations))

    def _refine(self, step: Step, tikhonov: Array, nu: Array, count: Counter) -> Array:
        if self._linear:
            self._check(step)
            return tikhonov
        if self._brief:
            return schedule.positive_tikhonov(step, tikhonov, nu, self._iterations)
        if self._prior.single_pass:
            network = tracer_by_tracer(self._prior.denoiser(), len(self._grid.axes))
            return schedule.single_pass(step, tikhonov, nu, self._solver.norm, network)
        splitting, peak = Admm(step, tikhonov, nu), schedule.peak_of(tikhonov)
        if self._prior.positivity:
            iterations = count("Warming up", schedule.WARM_UP_ITERATIONS)
            splitting = schedule.warm_up(
                step, tikhonov, nu, iterations, self._priced(positive_part, nu)
            )
        refine = self._with_network if self._prior.network else self._convex
        image = refine(splitting, nu, peak, count("Deconvolving", self._iterations))
        self._check(step)
        if not self._prior.positivity:
            return image
        return schedule.restore_amount(step, image, nu, self._solver.norm)

    def _priced(self, denoise: Denoiser, nu: Array) -> Denoiser:
        if not self._prior.is_thrifty:
            return denoise
        return schedule.thrifty(denoise, nu, self._solver.norm)

    def _check(self, step: Step) -> None:
        if isinstance(step, DualStep) and not step.converged:
            self._context.warn(NOT_CONVERGED)

    def _convex(self, splitting: Admm, nu: Array, peak: Array, steps: Iterable[int]) -> Array:
        """TV's weight falls with the share of the image that is filled: more tracer, more edges."""
        filled = abs(splitting.image).reshape(len(nu), -1).mean(axis=1) / peak
        nu = nu * TV_NU / np.clip(filled, *FILLED_RANGE)
        denoise = self._priced(self._prior.denoiser(TV_WEIGHT, TV_ITERATIONS), nu)
        denoise = tracer_by_tracer(denoise, len(self._grid.axes))
        for _ in steps:
            splitting.iterate(nu, denoise, peak, schedule.OVER_RELAXATION)
        return splitting.image

    def _with_network(self, splitting: Admm, nu: Array, peak: Array, steps: Iterable[int]) -> Array:
        """The mean of the later half of the iterates, each denoised in another orientation.

        That evens out the network's own whims, at no cost.
        """
        denoise = in_eight_orientations(self._prior.denoiser())
        denoise = tracer_by_tracer(denoise, len(self._grid.axes))
        total = np.zeros_like(splitting.image)
        first = self._iterations // 2
        for iteration in steps:
            weight, sigma = schedule.annealed(iteration)
            splitting.iterate(weight * nu, denoise, sigma * peak)
            if iteration >= first:
                total += splitting.image
        return total / (self._iterations - first)
