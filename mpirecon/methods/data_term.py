"""The signal fit's weighted least squares, and the choice of its solver."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from mpirecon.methods import schedule
from mpirecon.methods.solver_choice import choose_solver
from mpirecon.models.model import Model
from mpirecon.numerics import condensing
from mpirecon.numerics.data_steps import DirectSolver, DualSolver, SignalSolver
from mpirecon.numerics.operator import Diagonal, Kronecker, Operator, as_real
from mpirecon.physics.grid import Grid

# Precision, tolerance and iteration limit of each data step. On a large grid a rough step is
# enough, since ADMM's next one continues from it.
CG_THOROUGH, CG_QUICK = (np.float64, 1e-5, 300), (np.float32, 0.02, 25)
ONLY_STEP = 10  # times that limit, for a linear fit: no later step goes on from it
LARGE_VOXELS = 6000  # beyond these, and in any volume, thorough steps take too long
# In units of ν, so that the prior would suppress it anyway: the energy of all rows left out, of an
# axis's lost modes, and of the last pivot.
LOST_ROWS, LOST_MODES, LAST_PIVOT = 0.3, 0.2, 0.003
ROUGH = 100.0  # in place of LOST_ROWS, for the solver that only has to find ν
FEW_ROWS, MOST_ROWS = 200, 8000  # complex rows: enough to find ν, and 220 MB with MOST_MODES
MOST_MODES, MOST_RANK = 3500, 2000  # the factorisation's time grows with their cubes
# To keep within MOST_MODES, an axis may lose this much: in units of ν, or of the model's energy.
BEARABLE_MODES, BEARABLE_SHARE = 30.0, 1e-3


@dataclass(frozen=True, eq=False)
class DataTerm:
    """|A x − rows(spectra)|², for images x in multiples of `unit`.

    kind: "direct" or "cg". bins: the flat indices (R,) of its rows in a spectrum.
    whitening: complex (R,), which gives their noise a standard deviation of 1.
    """

    solver: SignalSolver
    kind: str
    bins: Array
    whitening: Array
    unit: float

    def rows(self, spectra: Array) -> Array:
        """From (F, P, C, K) to (F, 2R), in single precision."""
        taken = spectra.reshape(len(spectra), -1).take(self.bins, axis=1)
        return as_real(np.multiply(taken, self.whitening, out=np.empty_like(taken, np.complex64)))


def is_large(grid: Grid) -> bool:
    return len(grid.axes) == 3 or grid.voxels > LARGE_VOXELS


def data_term(
    signal: Signal, model: Model, noise: Array, grid: Grid, settings: Deconvolve, context: Context
) -> DataTerm:
    """The solver `auto` is the first of these that suits the problem's size:

    the model's cached factorisation, one of the model condensed to this scan's noise, or CG.
    """
    bins, whitening = np.flatnonzero(model.bins), model.phases.conj() / noise[model.bins]
    # Scaled so that single precision suffices whatever the signal's unit.
    unit = 1 / (abs(whitening).max() * grid.voxel_volume * model.magnitude)
    weights, size = whitening * unit, (grid, model.resolution, 2 * len(bins))

    def weighted(dtype: type, threads: int) -> Operator:
        rows = Diagonal(weights.astype(np.result_type(dtype, np.complex64)))
        return rows @ model.operator(grid, dtype, threads)

    pays = model.is_separable or signal.spectra.count > 1 or settings.solver == "direct"
    if pays and settings.solver != "cg" and choose_solver("auto", *size) == "cg":
        data = as_real(signal.reference[None, model.bins] * whitening).astype(np.float32)
        operator = weighted(np.float32, context.threads)
        if found := _condensed(model, grid, operator, weights, data, context):
            return DataTerm(found[0], "direct", bins[found[1]], whitening[found[1]], unit)
    solver: SignalSolver
    if (kind := choose_solver(settings.solver, *size)) == "cg":
        dtype, tolerance, limit = CG_QUICK if is_large(grid) else CG_THOROUGH
        operator = weighted(dtype, context.threads if signal.spectra.count == 1 else 1)
        solver = DualSolver(operator, tolerance, limit * (ONLY_STEP if settings.is_linear else 1))
    else:
        factors = model.factors(grid, context)
        response = Diagonal(weights).forward(factors.response)
        solver = DirectSolver.of(
            factors.basis, response, model.image_shape(grid), 1e-12, np.float32
        )
    return DataTerm(solver, kind, bins, whitening, unit)


def _condensed(
    model: Model, grid: Grid, operator: Operator, weights: Array, data: Array, context: Context
) -> tuple[DirectSolver, Array] | None:
    """A low-rank direct solver and the mask of the rows it uses, or None if it is too large.

    What can be left out depends on ν, which a rough solver of the strongest rows finds first.
    """
    energies = condensing.row_energies(operator).reshape(-1, 2).mean(axis=1)
    ranked = np.sort(energies[energies > 0])[::-1]

    most_modes = MOST_MODES / len(model.names)
    weaker = np.cumsum(ranked[::-1], dtype=float)[::-1]

    def solver_for(nu: float, lost_rows: float) -> tuple[DirectSolver, Array] | None:
        count = np.clip((weaker > lost_rows * nu).sum(), FEW_ROWS, MOST_ROWS)
        kept = energies >= ranked[:count][-1]
        modes, lost = condensing.axis_modes(
            operator, kept.repeat(2), grid.size.tolist(), LOST_MODES * nu, most_modes
        )
        if lost > max(BEARABLE_MODES * nu, BEARABLE_SHARE * weaker[0]):
            return None
        space = Kronecker([np.eye(len(model.names), dtype=np.float32), *modes], operator.shape)
        wanted = model.bins.copy()
        wanted[model.bins] = kept
        spectra = model.mode_spectra(grid, modes, wanted)
        spectra *= weights[kept].astype(np.complex64)
        factors = condensing.pivoted_factors(
            as_real(spectra), LAST_PIVOT * nu, MOST_RANK, context.threads
        )
        return DirectSolver.condensed(factors, space, context.threads), kept

    nu = float(ranked[:FEW_ROWS][-1])
    if (rough := solver_for(nu, ROUGH)) is None:
        return None
    step, zero = rough[0].bind(data[:, rough[1].repeat(2)]), np.zeros((1, *operator.shape))
    balanced = float(schedule.balance_nu(step, zero, np.array([nu]), 1.0, nu)[0])
    return solver_for(max(balanced, 1e-10 * rough[0].norm), LOST_ROWS)
