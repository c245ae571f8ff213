"""`data_term: signal`: fit the image to the measured spectrum, each bin weighted by its noise."""

from collections.abc import Iterable

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data import Findings, Signal
from mpirecon.numerics import schedule
from mpirecon.numerics.data_steps import DataSolver, DirectSolver, DualSolver, Step
from mpirecon.numerics.operator import Weighted, as_real
from mpirecon.numerics.signal_operator import SignalOperator
from mpirecon.numerics.splitting import Admm
from mpirecon.physics.grid import Grid
from mpirecon.stages.factorising import cached_factors, choose_solver
from mpirecon.stages.priors import FRAMES_PER_TASK, Prior, in_threads

TOLERANCE = 3e-6  # of the factorisation: that of the model itself
NU_RANGE = (1e-10, 1e3)  # relative to |A|²
ITERATIONS = {"bundled": 12, "drunet": 30, "tv": 200, None: 100}
CG_THOROUGH, CG_QUICK = (3e-5, 200), (0.02, 25)  # tolerance and limit of each data step
CG_QUICK_VOXELS = 6000  # and any volume
CG_MOST_ITERATIONS = 70  # of the splitting, by default
TV_NU, TV_WEIGHT, TV_ITERATIONS = 10.0, 0.2, 3
MISFIT_POWER = 0.5  # most of a model's error lies where no image can absorb it, and does no harm


class SignalFit:
    """Maps adapted spectra (F, P, C, K) to images (F, *grid.shape)."""

    def __init__(
        self, signal: Signal, grid: Grid, prior: Prior, config: Config, context: Context
    ) -> None:
        settings = config.deconvolve
        self._prior, self._context, self._single = prior, context, signal.spectra.count == 1
        self._whitening = 1 / signal.noise
        # Scaled so that single precision suffices whatever the signal's unit.
        weights = np.repeat((signal.damping / signal.noise).ravel(), 2)
        self._unit = 1 / (
            weights.max() * grid.voxel_volume * signal.sequence.drive_frequencies.max()
        )
        solver = choose_solver(
            settings.solver, signal.sequence, grid, config.particles.saturation_field, len(weights)
        )
        self._solver = _build_solver(solver, signal, grid, weights * self._unit, config, context)
        self._linear = prior.name is None and not prior.positivity
        usual = ITERATIONS[prior.name]
        if solver == "cg" and _is_large(grid):
            usual = min(usual, CG_MOST_ITERATIONS)
        self._iterations = usual if settings.iterations == "auto" else settings.iterations

        step, zero = self._bind(signal.reference[None])
        norm, uncertainty = self._solver.norm, {}
        if settings.nu0 == "auto":
            noise = max(signal.findings.diagnostics["misfit"], 1) ** MISFIT_POWER
            nu = schedule.settle(step, zero, np.array([1e-4 * norm]), noise, NU_RANGE[1] * norm)
            nu0 = float(np.clip(nu[0] / norm, *NU_RANGE))
            step, zero = self._bind(signal.reference[None])
        else:
            nu0 = settings.nu0
        self._nu = nu0 * norm
        tikhonov = step(zero, np.array([self._nu]))
        peak = schedule.peak_of(tikhonov)[0]
        self._noise = np.sqrt(self._nu) * peak  # as ν₀ implies it
        self._reference = (step, tikhonov)
        if settings.nu0 == "auto":
            uncertainty["deconvolve.nu0"] = nu0 * 2 * self._scatter(signal) / peak
        if isinstance(self._solver, DirectSolver):
            self._solver.drop_below(1e-4 * self._nu)
        resolved = {
            "nu0": nu0,
            "solver": solver,
            "iterations": 1 if self._linear else self._iterations,
        }
        self.findings = Findings(
            {f"deconvolve.{key}": value for key, value in resolved.items()}, uncertainty
        )

    def __call__(self, spectra: Array) -> Array:
        per_task = 32 if self._linear else FRAMES_PER_TASK if self._solver.exact else 1
        return in_threads(self._fit, spectra, self._context.threads, per_task) * self._unit

    def _bind(self, spectra: Array) -> tuple[Step, Array]:
        zero = np.zeros((len(spectra), *self._solver.shape), np.float32)
        return self._solver.bind(as_real(spectra * self._whitening)), zero

    def _scatter(self, signal: Signal) -> float:
        """What noise alone leaves in a voxel of the Tikhonov image."""
        noise = np.random.default_rng(0).normal(0, 0.5**0.5, (1, 2 * signal.noise.size))
        zero = np.zeros((1, *self._solver.shape), np.float32)
        return float(self._solver.bind(noise)(zero, np.array([self._nu])).std())

    def _count(self, label: str, iterations: int) -> Iterable[int]:
        steps = range(iterations)
        return self._context.track(label, steps, iterations) if self._single else steps

    def _fit(self, spectra: Array) -> Array:
        nu = np.full(len(spectra), self._nu)
        if self._single:
            step, tikhonov = self._reference
        else:
            step, zero = self._bind(spectra)
            if not self._linear:
                nu = schedule.settle(step, zero, nu, self._noise, NU_RANGE[1] * self._solver.norm)
            tikhonov = step(zero, nu)
        if self._linear:
            return tikhonov
        peak, prior = schedule.peak_of(tikhonov), self._prior
        splitting = Admm(step, tikhonov, nu)
        if prior.positivity:
            splitting = schedule.warm_up(
                step, tikhonov, nu, self._count("Warming up", schedule.WARM_UP_ITERATIONS)
            )
        denoise = prior.denoiser(TV_WEIGHT / TV_NU, TV_ITERATIONS)
        for iteration in self._count("Deconvolving", self._iterations):
            if prior.network:
                weight, sigma = schedule.annealed(iteration)
                splitting.iterate(weight * nu, denoise, sigma * peak)
            else:
                splitting.iterate(TV_NU * nu, denoise, peak, schedule.OVER_RELAXATION)
        if not prior.positivity:
            return splitting.image
        return schedule.restore_amount(step, splitting.image, nu, self._solver.norm)


def _is_large(grid: Grid) -> bool:
    return len(grid.axes) == 3 or grid.voxels > CG_QUICK_VOXELS


def _build_solver(
    kind: str, signal: Signal, grid: Grid, weights: Array, config: Config, context: Context
) -> DataSolver:
    model = (signal.sequence, signal.channels, grid, config.particles.saturation_field)
    if kind == "cg":
        operator = Weighted(SignalOperator(*model, np.float32), weights.astype(np.float32))
        return DualSolver(operator, *(CG_QUICK if _is_large(grid) else CG_THOROUGH))
    key = ["signal", *signal.sequence.identity(), signal.channels, *grid.identity(), model[-1]]
    factors = cached_factors(key, lambda: SignalOperator(*model), TOLERANCE, context)
    return DirectSolver.of(
        factors["basis"], factors["response"] * weights, grid.shape, 1e-12, np.float32
    )
