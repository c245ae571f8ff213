"""The paper's deconvolution of the core response: `data_term: kernels` and `trace`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.config.axes import axis_names
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.data.signal import CoreResponse, Signal
from mpirecon.errors import ParameterError
from mpirecon.methods.fit import Fit, fit_frames
from mpirecon.methods.priors import Weights, choose_prior
from mpirecon.methods.solver_choice import image_solver
from mpirecon.methods.three_stage.angles import angles_of
from mpirecon.methods.three_stage.core import warn_unconverged
from mpirecon.methods.three_stage.radon import radon_inversion
from mpirecon.models.grids import covered_mask, unknown_grid, widened
from mpirecon.numerics.convolution import Convolution, lag_vectors
from mpirecon.numerics.data_steps import DataSolver, DirectSolver, NormalEquationsSolver
from mpirecon.numerics.low_rank import cached_factors
from mpirecon.numerics.operator import Diagonal, Operator, Rejection
from mpirecon.numerics.resampling import resampled
from mpirecon.numerics.splitting import half_quadratic
from mpirecon.numerics.threads import stack_size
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
    mixing, beta = _mixing(core, config)
    solver, rows_of = _data_term(core, grid, saturation_field, mixing, config, context)
    iterations = ITERATIONS if settings.iterations == "auto" else settings.iterations
    nu0 = NU_PER_GAMMA * core.gamma if settings.nu0 == "auto" else settings.nu0

    def fit(entries: Array) -> Array:
        return half_quadratic(
            solver.bind(rows_of(entries)),
            prior.denoiser(TV_WEIGHT, TV_ITERATIONS),
            np.zeros((len(entries), *grid.shape)),
            NU_UNIT * nu0,
            context.track("Deconvolving", range(iterations), iterations)
            if core.entries.count == 1
            else range(iterations),
        )

    frames, reference = fit_frames(
        fit, core.entries, core.reference, context.threads, stack_size(grid.voxels)
    )
    deviation = NU_PER_GAMMA * (core.gamma_deviation or 0.0) if settings.nu0 == "auto" else None
    settled = replace(
        settings,
        denoiser=prior.name,
        nu0=nu0,
        solver="direct" if isinstance(solver, DirectSolver) else "cg",
        iterations=iterations,
        beta=tuple(map(tuple, beta.tolist())),
        padding_percent=settings.padding,
    )
    return Fit(frames, reference, grid, settled, deviation)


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
    invert, count = (
        radon_inversion(seen.grid, grid, angles, settings.positivity),
        len(angles.patches),
    )

    def read(start: int, stop: int) -> Array:
        return np.array(
            [invert(seen.frames.read(n * count, (n + 1) * count)) for n in range(start, stop)]
        )

    last = seen.frames.count // count - 1  # the reference, which follows the frames of a series
    reference = read(last, last + 1)
    frames = Frames(last, grid.shape, read) if last else Frames.of(reference)
    return replace(seen, frames=frames, reference=reference[0], grid=grid)


def _data_term(
    core: CoreResponse,
    grid: Grid,
    saturation_field: float,
    mixing: Array,
    config: Config,
    context: Context,
) -> tuple[DataSolver, Callable[[Array], Array]]:
    """The solver, and the map from responses (F, C, D, *core.grid.shape) to its rows."""
    settings, sequence, channels = config.deconvolve, core.signal.sequence, core.signal.channels
    mask = _data_mask(sequence, core.grid, settings.cut_percent)
    lost = 0 if config.core.weighting is None else _lost_harmonics(core.signal)
    # With one patch spanning [-1, 1], ν₀ does not depend on scanner, grid or signal scale.
    cell = (grid.spacing / sequence.kernel_width(sequence.amplitude))[list(grid.axes)].prod()
    unit = float(cell * sequence.amplitude / grid.voxel_volume)

    def rows_of(entries: Array) -> Array:
        return (np.einsum("ecd,fcd...->fe...", mixing, entries) * mask * unit).reshape(
            len(entries), -1
        )

    def operator() -> Operator:
        kernels = entry_kernels(sequence, channels, grid, core.grid, saturation_field)
        return (
            Rejection(_polynomials(mask, lost), len(mixing))
            @ Diagonal(np.tile(mask.ravel(), len(mixing)))
            @ Convolution(np.tensordot(mixing, kernels, 2) * unit, grid.shape)
        )

    def principal() -> dict[str, Array]:
        factors = cached_factors([], operator, TOLERANCE, Context(progress=context.progress))
        return DirectSolver.of(factors, grid.shape, float, context.threads).arrays()

    width, rows = sequence.kernel_width(saturation_field), len(mixing) * core.grid.voxels
    if image_solver(settings.solver, grid, width, rows) == "cg":
        warn = partial(warn_unconverged, "deconvolve", settings.cg_tolerance, context)
        return (
            NormalEquationsSolver(
                operator(), settings.cg_tolerance, settings.cg_max_iterations, warn
            ),
            rows_of,
        )
    key = [
        "kernels",
        sequence.gradient,
        sequence.drive_axes,
        channels,
        saturation_field,
        *grid.identity(),
        *core.grid.identity(),
        mask,
        mixing,
        unit,
        lost,
        TOLERANCE,
    ]
    return (
        DirectSolver(**context.cache(key, principal), shape=grid.shape, space=None),
        rows_of,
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


def trace(core: CoreResponse, entries: Array) -> Array:
    """The trace of entries (C, D, ...) laid out as `core`'s."""
    return entries[np.equal.outer(core.signal.channels, core.signal.sequence.drive_axes)].sum(
        axis=0
    )


def response_to(volume: Array, grid: Grid, core: CoreResponse, saturation_field: float) -> Array:
    """The exact core response (C, D, nx, ny, nz), laid out as `core`'s, to an image on any grid."""
    signal, source = core.signal, core.grid.fitted_to(grid.box)
    kernels = entry_kernels(signal.sequence, signal.channels, source, core.grid, saturation_field)
    image = resampled(volume, grid, source).reshape(1, *source.shape)
    response = Convolution(kernels.reshape(-1, *kernels.shape[2:]), source.shape).forward(image)
    return response.reshape(*kernels.shape[:2], *core.grid.size)


def _mixing(core: CoreResponse, config: Config) -> tuple[Array, Array]:
    """The combinations (E, C, D) of entries that are fitted, and β as used."""
    channels, drive_axes = core.signal.channels, core.signal.sequence.drive_axes
    if config.deconvolve.data_term == "trace":
        if not set(drive_axes) <= set(channels):
            raise ParameterError(
                "deconvolve.data_term",
                f"the trace needs the channels {axis_names(drive_axes)}; use kernels",
            )
        diagonal = np.equal.outer(channels, drive_axes).astype(float)
        return diagonal[None], diagonal
    given = config.deconvolve.beta
    if given != "auto" and [*map(len, given)] != [len(drive_axes)] * len(channels):
        raise ParameterError(
            "deconvolve.beta",
            f"give a row for each of {axis_names(channels)}, with {len(drive_axes)} values",
        )
    beta = np.ones((len(channels), len(drive_axes))) if given == "auto" else np.array(given)
    beta[~core.signal.kept.any(axis=(0, 2))] = 0  # a channel without bins gives no entries
    if not beta.any():
        raise ParameterError(
            "deconvolve.beta",
            "it only weights channels that have no usable frequency; give another channel a weight",
        )
    return np.diag(np.sqrt(beta.ravel()))[beta.ravel() > 0].reshape(-1, *beta.shape), beta


def _data_mask(sequence: ScanSequence, grid: Grid, cut_percent: float) -> Array:
    """Where the core response counts as data."""
    inner = np.zeros(grid.shape, bool)
    inner[grid.window(grid.fitted_to(widened(sequence.covered, -cut_percent)))] = True
    if not (mask := inner & covered_mask(sequence, grid)).any():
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
