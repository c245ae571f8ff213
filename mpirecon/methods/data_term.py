"""The signal fit's weighted least squares, and the choice of its solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from mpirecon.methods import schedule
from mpirecon.methods.solver_choice import image_solver
from mpirecon.models.model import Model
from mpirecon.numerics import condensing
from mpirecon.numerics.data_steps import DataSolver, DirectSolver, DualSolver
from mpirecon.numerics.operator import Diagonal, Kronecker, Operator, as_real
from mpirecon.physics.grid import Grid

# A step of conjugate gradients ends once it moves the image by less than this share, or after so
# many iterations. On a large grid a rough one is enough, since ADMM's next continues from it.
THOROUGH, ROUGH = (1e-3, 300), (0.02, 25)
# In units of ν, so that the prior would suppress it anyway: the energy of all rows left out or of
# an axis's lost modes, and an eigenvalue that changes the image by less than this share.
LOST, NEGLIGIBLE = 0.25, 0.003
FEW_ROWS, MOST_ROWS = 200, 8000  # complex rows: enough to find ν, and 220 MB with MOST_MODES
MOST_MODES, MOST_RANK = 3500, 2000  # the factorisation's time grows with their cubes
# To keep within MOST_MODES, an axis may lose this much: in units of ν, or of the model's energy.
BEARABLE_MODES, BEARABLE_SHARE = 30.0, 1e-3
NOT_CONVERGED = (
    "Conjugate gradients did not converge, so the image may be inaccurate. Raise deconvolve.nu0, "
    "or leave deconvolve.solver on auto."
)


def data_term(
    signal: Signal, model: Model, noise: Array, grid: Grid, settings: Deconvolve, context: Context
) -> tuple[DataSolver, Callable[[Array], Array], float]:
    """|A x − rows(spectra)|², for images x in multiples of a unit that suits single precision.

    Returns the solver, `rows` from (F, P, C, K) to (F, 2R) with a noise of 1 in each bin, and the
    unit in moments per m³. The solver `auto` is the first of these that suits the problem's size:
    the model's cached factorisation, one of the model condensed to this scan's noise, or CG.
    """
    bins, whitening = np.flatnonzero(model.bins), model.phases.conj() / noise[model.bins]
    unit = 1 / (abs(whitening).max() * grid.voxel_volume * model.magnitude)
    weights, size = whitening * unit, (grid, model.resolution, 2 * len(bins))
    is_large, is_series = image_solver("auto", *size) == "cg", signal.spectra.count > 1
    rows_of = partial(_rows, bins, whitening)

    def weighted(dtype: type, threads: int) -> Operator:
        rows = Diagonal(weights.astype(np.result_type(dtype, np.complex64)))
        return rows @ model.operator(grid, dtype, threads)

    if (
        is_large
        and settings.solver != "cg"
        and (model.is_separable or is_series or settings.solver == "direct")
    ):
        operator = weighted(np.float32, context.threads)
        if found := _condensed(
            model, grid, operator, weights, rows_of(signal.reference[None]), context
        ):
            return found[0], partial(_rows, bins[found[1]], whitening[found[1]]), unit
    if image_solver(settings.solver, *size) == "direct":
        factors = model.factors(grid, context)
        factors = replace(factors, response=Diagonal(weights).forward(factors.response))
        return (
            DirectSolver.of(factors, model.image_shape(grid), np.float32, context.threads),
            rows_of,
            unit,
        )
    operator = weighted(np.float32 if is_large else np.float64, 1 if is_series else context.threads)
    limits = THOROUGH if not is_large else (ROUGH[0], THOROUGH[1]) if settings.is_linear else ROUGH
    return DualSolver(operator, *limits, partial(context.warn, NOT_CONVERGED)), rows_of, unit


def _rows(bins: Array, whitening: Array, spectra: Array) -> Array:
    taken = spectra.reshape(len(spectra), -1).take(bins, axis=1)
    return as_real(np.multiply(taken, whitening, out=np.empty_like(taken, np.complex64)))


def _condensed(
    model: Model, grid: Grid, operator: Operator, weights: Array, data: Array, context: Context
) -> tuple[DirectSolver, Array] | None:
    """A low-rank direct solver and the mask of the rows it uses, or None if it is too large.

    What can be left out depends on ν, which a rough solver of the strongest rows finds first.
    """
    energies = condensing.row_energies(operator).reshape(-1, 2).mean(axis=1)
    ranked = np.sort(energies[energies > 0])[::-1]
    weaker = np.cumsum(ranked[::-1], dtype=float)[::-1]

    def solver_for(nu: float, rows: int) -> tuple[DirectSolver, Array] | None:
        kept, most = energies >= ranked[:rows][-1], MOST_MODES / len(model.names)
        modes, lost = condensing.axis_modes(
            operator, kept.repeat(2), grid.size.tolist(), LOST * nu, most
        )
        if lost > max(BEARABLE_MODES * nu, BEARABLE_SHARE * weaker[0]):
            return None
        space = Kronecker([np.eye(len(model.names), dtype=np.float32), *modes], operator.shape)
        wanted = model.bins.copy()
        wanted[model.bins] = kept
        spectra = model.mode_spectra(grid, modes, wanted)
        spectra *= weights[kept].astype(np.complex64)
        factors = condensing.pivoted_factors(
            as_real(spectra), NEGLIGIBLE * nu, MOST_RANK, context.threads
        )
        return DirectSolver.of(factors, space.shape, np.float32, context.threads, space), kept

    if (rough := solver_for(float(ranked[:FEW_ROWS][-1]), FEW_ROWS)) is None:
        return None
    nu = schedule.balanced_nu(rough[0], data[:, rough[1].repeat(2)])[0]
    return solver_for(nu, np.clip((weaker > LOST * nu).sum(), FEW_ROWS, MOST_ROWS))
