"""`solver: kaczmarz`: the regularised, non-negative Kaczmarz method, as labs run it."""

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from mpirecon.errors import ParameterError
from mpirecon.methods.fit import Fit, Settled, fit_frames
from mpirecon.models.model import Model
from mpirecon.numerics.operator import as_real
from mpirecon.numerics.threads import in_threads
from mpirecon.physics.grid import Grid

SWEEPS, RELATIVE_LAMBDA = 10, 1e-3
BLOCK_ROWS, FRAMES_PER_TASK = 128, 32
MOST_ENTRIES = 2**27


def kaczmarz(
    signal: Signal, model: Model, grid: Grid, settings: Deconvolve, context: Context
) -> Fit:
    """Sweeps towards argmin |(S ρ − spectrum) / noise|² + λ |ρ|², with ρ ≥ 0 after each sweep.

    λ is `nu0` times the mean energy of a column.
    """
    used = signal.kept & model.bins
    if 2 * used.sum() * np.prod(model.image_shape(grid), dtype=float) > MOST_ENTRIES:
        problem = (
            "the matrix is too large for Kaczmarz; raise preprocess.snr_threshold, or use auto"
        )
        raise ParameterError("deconvolve.solver", problem)
    weights = 1 / signal.noise[used]
    columns = model.columns(grid, used, context.threads)
    columns *= (weights / weights.max()).astype(np.float32)
    norm = float(abs(columns).max())
    nu0 = RELATIVE_LAMBDA if settings.nu0 == "auto" else settings.nu0
    sweeps = SWEEPS if settings.iterations == "auto" else settings.iterations
    solver = Kaczmarz(
        as_real(columns / norm).T.astype(np.float32), nu0, sweeps, settings.positivity
    )

    def solve(spectra: Array) -> Array:
        data = as_real(spectra[:, used] * weights).astype(np.float32)
        images = in_threads(solver, data, context.threads, FRAMES_PER_TASK).astype(float)
        return images.reshape(-1, *shape) / (norm * weights.max() * grid.voxel_volume)

    shape = model.image_shape(grid)
    frames, reference = fit_frames(solve, signal.spectra, signal.reference, shape)
    return Fit(frames, reference, grid, Settled(None, nu0, "kaczmarz", sweeps))


class Kaczmarz:
    """Maps data (F, rows) to images (F, columns), for a real `matrix` (rows, columns).

    A pass over some rows is a Gauss-Seidel step on (S Sᵀ + λ) y = s. Solving with that matrix's
    lower triangle gives the very same iterates as a loop over the rows, in compiled code.
    """

    def __init__(self, matrix: Array, relative_lambda: float, sweeps: int, positive: bool) -> None:
        self._sweeps, self._floor = sweeps, 0 if positive else -np.inf
        self._weight = np.float32(relative_lambda * np.linalg.norm(matrix) ** 2 / matrix.shape[1])
        self._blocks = [slice(n, n + BLOCK_ROWS) for n in range(0, len(matrix), BLOCK_ROWS)]
        self._rows = [np.ascontiguousarray(matrix[block]) for block in self._blocks]
        self._triangles = [
            rows @ rows.T + self._weight * np.eye(len(rows), dtype=np.float32)
            for rows in self._rows
        ]

    def __call__(self, data: Array) -> Array:
        images, dual = np.zeros((len(data), self._rows[0].shape[1]), np.float32), 0 * data
        for _ in range(self._sweeps):
            for block, rows, triangle in zip(
                self._blocks, self._rows, self._triangles, strict=True
            ):
                residual = data[:, block] - images @ rows.T - self._weight * dual[:, block]
                change = linalg.solve_triangular(
                    triangle, residual.T, lower=True, check_finite=False
                )
                dual[:, block] += change.T
                images += change.T @ rows
            np.maximum(images, self._floor, out=images)
        return images
