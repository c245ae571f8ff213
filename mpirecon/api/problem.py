"""A scan as a linear system, for those who develop methods of their own."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mpirecon.arrays import Array
from mpirecon.numerics.operator import as_real
from mpirecon.pipeline import Pipeline


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """data[frame] = operator @ image.ravel() + noise, which has unit variance in every row.

    data: (frames, rows). shape: the image's, as in a frame of `Reconstruction.data`, whose unit
    it has too. fov, center: (3,) m.
    """

    operator: LinearOperator
    data: Array
    shape: tuple[int, ...]
    fov: Array
    center: Array


def whitened_problem(pipeline: Pipeline) -> LinearProblem:
    """Build the whitened system, with a row for the real and imaginary part of each kept bin."""
    signal, model, grid = pipeline.signal, pipeline.model, pipeline.grid
    used, tracers = signal.kept & model.bins, len(model.names)
    whitening = np.sqrt(2) / signal.noise[used]  # either part has half of a bin's variance
    weights, rows = whitening.repeat(2), np.flatnonzero(used[model.bins].repeat(2))
    per_moment = np.array(pipeline.config.output.iron_factor or pipeline.choice.iron_factors or 1)
    physics = model.operator(grid, np.float64, pipeline.context.threads)

    def forward(columns: Array) -> Array:
        moments = columns.reshape(grid.voxels, tracers, -1).T / per_moment.reshape(-1, 1)
        return (physics.forward(moments.reshape(-1, *physics.shape))[:, rows] * weights).T

    def adjoint(columns: Array) -> Array:
        data = np.zeros((columns.size // len(rows), physics.rows))
        data[:, rows] = columns.reshape(len(rows), -1).T * weights
        images = physics.adjoint(data).reshape(-1, tracers, grid.voxels) / per_moment.reshape(-1, 1)
        return images.T.reshape(grid.voxels * tracers, -1)

    size = len(rows), grid.voxels * tracers
    return LinearProblem(
        LinearOperator(size, forward, adjoint, matmat=forward, rmatmat=adjoint, dtype=float),
        np.concatenate([as_real(chunk[:, used] * whitening) for chunk in signal.spectra.chunks()]),
        (*grid.size.tolist(), *[tracers] * (tracers > 1)),
        grid.fov,
        grid.centre,
    )
