"""The paper's deconvolution of the core response: `data_term: kernels` and `trace`."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.config.axes import axis_names
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.data.signal import CoreResponse, Signal
from mpirecon.errors import ParameterError
from mpirecon.methods.fit import Fit, Settled, fit_frames
from mpirecon.methods.priors import FRAMES_PER_TASK, Prior, Weights, choose_prior
from mpirecon.methods.solver_choice import choose_solver
from mpirecon.methods.three_stage.angles import angles_of
from mpirecon.methods.three_stage.core import warn_unconverged
from mpirecon.methods.three_stage.radon import RadonInversion
from mpirecon.models.grids import covered_mask, unknown_grid, widened
from mpirecon.numerics.convolution import Convolution, lag_vectors
from mpirecon.numerics.data_steps import DataSolver, DirectSolver, NormalEquationsSolver
from mpirecon.numerics.low_rank import cached_factors
from mpirecon.numerics.operator import Diagonal, Operator, Rejection
from mpirecon.numerics.resampling import resampled
from mpirecon.numerics.splitting import half_quadratic
from mpirecon.numerics.threads import in_threads
from mpirecon.physics import langevin
from mpirecon.physics.grid import Grid
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.sequence import ScanSequence

ITERATIONS = 10  # of half-quadratic splitting, as in the paper
TOLERANCE = 1e-6  # of the factorisation; enough for ν₀ down to 1e-12
# TV's weight over σ, and its iterations in each call: many, since the splitting has few rounds.
TV_WEIGHT, TV_ITERATIONS = 0.3, 60
MOST_LOST_HARMONICS = 4  # each discards a degree of polynomials, and more would take the image too
NU_PER_GAMMA = 0.5  # the automatic ν₀ over γ, since both weigh the same noise against the image
# The paper gives ν₀ no unit. This factor is chosen so that its values give sensible images.
NU_UNIT = 1e4


def deconvolve(
    core: CoreResponse,
    saturation_field: float,
    config: Config,
    weights: Weights | None,
    context: Context,
) -> Fit:
    """The paper's third stage: half-quadratic splitting of Σ β_ij |K_ij ∗ ρ − A_ij|² + prior.

    Each round solves (KᵀK + ν) ρ = Kᵀ A + ν ρ_prior, and then denoises ρ.
    """
    if core.line:
        return _through_projections(core, core.line, saturation_field, config, weights, context)
    settings = config.deconvolve
    grid = unknown_grid(core.signal.sequence, core.image_grid, settings.padding)
    prior = choose_prior(settings, grid, core.entries.count, weights, context)
    fit = KernelFit(core, grid, saturation_field, prior, config, context)
    frames, reference = fit_frames(fit, core.entries, core.reference, grid.shape)
    return Fit(frames, reference, grid, fit.settled, fit.nu0_deviation)


def _through_projections(
    core: CoreResponse,
    line: LineSequence,
    saturation_field: float,
    config: Config,
    weights: Weights | None,
    context: Context,
) -> Fit:
    """Deconvolve each angle of a field-free line, and invert the Radon transform."""
    angles, settings = angles_of(line), config.deconvolve
    flat = replace(core, image_grid=angles.grid_for(core.image_grid), line=None)
    seen = deconvolve(flat, saturation_field, config, weights, context)
    grid = unknown_grid(line, core.image_grid, settings.padding)
    invert = RadonInversion(seen.grid, grid, angles.pivot, angles.across, settings.positivity)
    count = len(angles.patches)
    images = seen.frames.count // count  # the last is the reference

    def read(start: int, stop: int) -> Array:
        spans = ((index * count, (index + 1) * count) for index in range(start, stop))
        return np.concatenate([invert(seen.frames.read(*span)[None]) for span in spans])

    reference = read(images - 1, images)
    frames = Frames.of(reference) if images == 1 else Frames(images - 1, grid.shape, read)
    return Fit(frames, reference[0], grid, seen.settled, seen.nu0_deviation)


class KernelFit:
    """Maps core responses (F, C, D, *core.grid.shape) to images (F, *grid.shape)."""

    def __init__(
        self,
        core: CoreResponse,
        grid: Grid,
        saturation: float,
        prior: Prior,
        config: Config,
        context: Context,
    ) -> None:
        settings, sequence = config.deconvolve, core.signal.sequence
        self._prior, self._context, self._single = prior, context, core.entries.count == 1
        self._mixing, beta = _mixing(core, config)
        self._mask = _data_mask(sequence, core.grid, settings.cut_percent)
        lost = 0 if config.core.weighting is None else _lost_harmonics(core.signal)
        ignored = _polynomials(self._mask, lost)

        # With one patch spanning [-1, 1], ν₀ does not depend on scanner, grid or signal scale.
        axes = list(grid.axes)
        cell = float((grid.spacing / sequence.kernel_width(sequence.amplitude))[axes].prod())
        self._unit = cell * sequence.amplitude / grid.voxel_volume

        def operator() -> Operator:
            kernels = entry_kernels(sequence, core.signal.channels, grid, core.grid, saturation)
            mixed = np.tensordot(self._mixing, kernels, 2) * self._unit
            mask = Diagonal(np.tile(self._mask.ravel(), len(mixed)))
            return Rejection(ignored, len(mixed)) @ mask @ Convolution(mixed, grid.shape)

        rows = len(self._mixing) * core.grid.voxels
        solver = choose_solver(settings.solver, grid, sequence.kernel_width(saturation), rows)
        self._solver: DataSolver
        if solver == "direct":
            key = [
                "kernels",
                sequence.gradient,
                sequence.drive_axes,
                core.signal.channels,
                saturation,
            ]
            key += [*grid.identity(), *core.grid.identity(), self._mask, self._mixing]
            key += [self._unit, lost]

            def principal() -> dict[str, Array]:
                factors = cached_factors(
                    key, operator, TOLERANCE, Context(progress=context.progress)
                )
                return DirectSolver.of(
                    factors.basis, factors.response, shape=grid.shape, floor=1e-13, dtype=float
                ).arrays()

            self._solver = DirectSolver(
                **context.cache([*key, TOLERANCE], principal), shape=grid.shape, space=None
            )
        else:
            self._solver = NormalEquationsSolver(
                operator(),
                settings.cg_tolerance,
                settings.cg_max_iterations,
                lambda solution: warn_unconverged(
                    "deconvolve", solution, settings.cg_tolerance, context
                ),
            )

        self._iterations = ITERATIONS if settings.iterations == "auto" else settings.iterations
        self._nu0 = NU_PER_GAMMA * core.gamma if settings.nu0 == "auto" else settings.nu0
        self.nu0_deviation = (
            NU_PER_GAMMA * (core.gamma_deviation or 0.0) if settings.nu0 == "auto" else None
        )
        self.settled = Settled(prior.name, self._nu0, solver, self._iterations, beta)

    def __call__(self, entries: Array) -> Array:
        per_task = FRAMES_PER_TASK if len(self._solver.shape) < 3 else 1
        return in_threads(self._fit, entries, self._context.threads, per_task)

    def _fit(self, entries: Array) -> Array:
        data = np.einsum("ecd,fcd...->fe...", self._mixing, entries) * self._mask
        step = self._solver.bind(data.reshape(len(data), -1) * self._unit)
        iterations: Iterable[int] = range(self._iterations)
        if self._single:
            iterations = self._context.track("Deconvolving", iterations, self._iterations)
        denoise = self._prior.denoiser(TV_WEIGHT, TV_ITERATIONS)
        return half_quadratic(
            step,
            denoise,
            np.zeros((len(data), *self._solver.shape)),
            NU_UNIT * self._nu0,
            iterations,
        )


def entry_kernels(
    sequence: ScanSequence,
    channels: tuple[int, ...],
    image: Grid,
    response: Grid,
    saturation_field: float,
) -> Array:
    """The core response (C, D, *lags) to a voxel of concentration 1. The grids share a lattice."""
    first = response.box[0] - image.box[1] + image.spacing
    lags = lag_vectors(first, image.spacing, response.size + image.size - 1, image.axes)
    kernel = langevin.kernel(np.tensordot(sequence.gradient / saturation_field, lags, 1))
    return kernel[np.ix_(channels, sequence.drive_axes)] * (image.voxel_volume / saturation_field)


def diagonal(core: CoreResponse) -> Array:
    """1 for the entries (C, D) whose sum is the trace."""
    return np.equal.outer(core.signal.channels, core.signal.sequence.drive_axes).astype(float)


def trace(core: CoreResponse, entries: Array) -> Array:
    """The trace of entries (C, D, ...) laid out as `core`'s."""
    return np.tensordot(diagonal(core), entries, 2)


def response_to(volume: Array, grid: Grid, core: CoreResponse, saturation_field: float) -> Array:
    """The exact core response (C, D, nx, ny, nz), laid out as `core`'s, to an image on any grid."""
    signal, source = core.signal, core.grid.fitted_to(grid.box)
    kernels = entry_kernels(signal.sequence, signal.channels, source, core.grid, saturation_field)
    image = resampled(volume, grid, source).reshape(1, *source.shape)
    response = Convolution(kernels.reshape(-1, *kernels.shape[2:]), source.shape).forward(image)
    return response.reshape(*kernels.shape[:2], *core.grid.size)


def _mixing(core: CoreResponse, config: Config) -> tuple[Array, list[list[float]]]:
    """The combinations (E, C, D) of entries that are fitted, and β as used."""
    channels, drive_axes = core.signal.channels, core.signal.sequence.drive_axes
    if config.deconvolve.data_term == "trace":
        if not set(drive_axes) <= set(channels):
            problem = f"the trace needs the channels {axis_names(drive_axes)}; use kernels"
            raise ParameterError("deconvolve.data_term", problem)
        return diagonal(core)[None], diagonal(core).tolist()
    beta, given = np.ones((len(channels), len(drive_axes))), config.deconvolve.beta
    if given != "auto":
        if len(given) != len(channels) or {len(row) for row in given} != {len(drive_axes)}:
            problem = (
                f"give a row for each of {axis_names(channels)}, with {len(drive_axes)} values"
            )
            raise ParameterError("deconvolve.beta", problem)
        beta = np.array(given)
    beta *= core.signal.kept.any(axis=(0, 2)).reshape(
        -1, 1
    )  # a channel without bins gives no entries
    if not beta.any():
        raise ParameterError("deconvolve.beta", "it only keeps channels without bins; keep others")
    return np.diag(np.sqrt(beta.ravel()))[beta.ravel() > 0].reshape(-1, *beta.shape), beta.tolist()


def _data_mask(sequence: ScanSequence, grid: Grid, cut_percent: float) -> Array:
    """Where the core response counts as data."""
    mask = np.zeros(grid.shape, bool)
    inner = grid.fitted_to(widened(sequence.covered, -cut_percent))
    mask[grid.window(inner)] = True
    mask &= covered_mask(sequence, grid)
    if not mask.any():
        raise ParameterError("deconvolve.cut_percent", "it leaves no data on this grid; lower it")
    return mask


def _lost_harmonics(signal: Signal) -> int:
    """How many of the fastest drive's first harmonics no channel has kept."""
    fundamental = signal.sequence.drive_bins.max()
    kept = signal.kept.any(axis=(0, 1)).ravel()[fundamental::fundamental][:MOST_LOST_HARMONICS]
    return int(np.argmax([*kept, True]))


def _polynomials(mask: Array, degrees: int) -> Array:
    """An orthonormal basis (Q, voxels) of the polynomials of lower degree, within `mask`.

    Harmonic n is all that tells of the core response's polynomial part of degree n - 1. With the
    harmonic discarded, the regulariser has made that part up, so it is no data.
    """
    places = np.meshgrid(*[np.linspace(-1, 1, size) for size in mask.shape], indexing="ij")
    terms = [
        (mask * np.prod([x**p for x, p in zip(places, powers, strict=True)], axis=0)).ravel()
        for powers in np.ndindex((degrees,) * mask.ndim)
        if sum(powers) < degrees
    ]
    return linalg.orth(np.array(terms).T).T if terms else np.empty((0, mask.size))
