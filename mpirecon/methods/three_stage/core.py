"""The MPI core stage: the matrix field A with signal = A(r(t)) · dH/dt, from the adapted signal."""

from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Core
from mpirecon.context import Context
from mpirecon.data.signal import AdaptedSignal, CoreResponse
from mpirecon.errors import ScanError
from mpirecon.methods.fit import fit_frames
from mpirecon.methods.solver_choice import choose_solver
from mpirecon.methods.three_stage.angles import angles_of
from mpirecon.methods.three_stage.core_fit import CoreFit
from mpirecon.numerics import cosines
from mpirecon.numerics.cg import Solution
from mpirecon.numerics.operator import along_axes
from mpirecon.physics.grid import Grid
from mpirecon.physics.line_sequence import LineSequence

DIRECT_ELEMENTS = 2**27  # samples × modes, or samples²: 1 GB in double precision
DIRECT_BY_DEFAULT = (
    4000  # samples for one frame. Its time grows with their cube, and CG's linearly.
)
GAMMA_ROUNDS = 6  # at most, of MacKay's iteration


def core(adapted: AdaptedSignal, target: Grid, settings: Core, context: Context) -> CoreResponse:
    """The paper's second stage: A = argmin mean |W (A(r)·v − s)|² + γ·R(A), on `target`'s lattice.

    R is the mean of A·(−Δ)ᵖA over the covered box, and W is set by `core.weighting`. A
    field-free line gives a response for each of its angles.
    """
    signal, sequence = adapted.measured, adapted.measured.sequence
    if isinstance(sequence, LineSequence):
        angles = angles_of(sequence)
        by_angle = core(angles.series(adapted), angles.grid_for(target), settings, context)
        return replace(by_angle, image_grid=target, line=sequence)
    if not sequence.is_uniform:
        raise ScanError(
            "the paper's core stage needs one linear selection field, but this scan has several "
            "gradients or scanner.field; leave deconvolve.data_term at signal"
        )
    grid, axes = target.fitted_to(sequence.covered), list(sequence.axes)
    corner, extent = sequence.covered[0, axes], np.ptp(sequence.covered, axis=0)[axes]
    rates = sequence.field_rate.reshape(-1, 3).T[list(sequence.drive_axes)]
    speed = abs(rates).max()

    # One patch spans [-1, 1] and speeds reach 1, so γ does not depend on scanner or grid.
    lengths = extent / sequence.kernel_width(sequence.amplitude)[axes]
    weights = _weights(adapted, settings.weighting)
    fit = CoreFit(
        (sequence.positions.reshape(-1, 3)[:, axes] - corner) / extent,
        rates / speed,
        weights,
        cosines.laplacian_eigenvalues(grid.shape, lengths) ** settings.regularizer_order,
        context.threads,
    )

    def in_time(spectra: Array) -> Array:
        spectra = spectra / adapted.damping if settings.weighting == "noise" else spectra
        return fft.irfft(spectra.swapaxes(1, 2), sequence.samples, norm="forward") / speed

    gamma, deviation = settings.gamma, None
    if gamma == "auto":
        gamma, deviation = fit.likeliest_gamma(
            in_time(adapted.reference[None])[0],
            2 * int(signal.kept.sum()),
            context.track("Choosing gamma", range(GAMMA_ROUNDS), GAMMA_ROUNDS),
        )

    pays = fit.samples**2 <= DIRECT_BY_DEFAULT**2 * signal.spectra.count
    fits = fit.samples * max(fit.samples, grid.voxels) <= DIRECT_ELEMENTS
    if (solver := choose_solver("core", settings.solver, pays, fits)) == "direct":
        # Weights differ from scan to scan, so only the unweighted factor is worth keeping.
        cache = context.cache if weights is None else Context().cache
        key = ["core", *sequence.identity(), sequence.field_rate, fit.penalty, gamma]
        factors = cache(key, lambda: {"factors": fit.factorise(gamma, sequence.patches)})

    def solve(signals: Array, limit: int = settings.cg_max_iterations) -> Array:
        if solver == "direct":
            return fit.solve(signals, **factors)
        with closing(context.track("Core stage", range(limit), limit)) as steps:
            solution = fit.iterate(signals, gamma, settings.cg_tolerance, steps)
        warn_unconverged("core", settings.cg_tolerance, context, solution)
        return solution.value

    to_grid = [
        cosines.cosine_matrix((grid.coordinates(axis) - low) / side, modes)
        for axis, low, side, modes in zip(axes, corner, extent, grid.shape, strict=True)
    ]

    def entries(spectra: Array) -> Array:
        values = along_axes(to_grid, solve(in_time(spectra)).reshape(-1, *grid.shape))
        return values.reshape(len(spectra), len(signal.channels), -1, *grid.shape)

    frames, reference = fit_frames(
        entries, adapted.spectra, adapted.reference, 1, signal.spectra.count
    )
    return CoreResponse(signal, frames, reference, grid, target, gamma, deviation, solver)


def warn_unconverged(section: str, tolerance: float, context: Context, solution: Solution) -> None:
    if solution.residual > tolerance:
        context.warn(
            f"Conjugate gradients did not converge to {section}.cg_tolerance in "
            f"{solution.iterations} iterations. Raise {section}.cg_max_iterations, or set "
            f"{section}.solver to direct."
        )


def _weights(adapted: AdaptedSignal, weighting: str | None) -> Array | None:
    """(C, P, K), about 1 in the quietest bins so that γ keeps its meaning; None if all are 1."""
    kept, inverse = adapted.measured.kept, adapted.damping / adapted.noise
    if weighting is None or (weighting == "mask" and kept[..., 1:-1].all()):
        return None
    weights = (
        kept.astype(float) if weighting == "mask" else inverse / np.quantile(inverse[kept], 0.95)
    )
    return weights.swapaxes(0, 1)
