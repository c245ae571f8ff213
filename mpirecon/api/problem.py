"""A scan as a linear system, for those who develop methods of their own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mpirecon.api.result import Reconstruction, in_memory
from mpirecon.arrays import Array
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.errors import InputError
from mpirecon.io.formats.provenance import Record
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
    _empty: Reconstruction

    def torch_operator(self, images: Any) -> Any:
        """Apply `operator` to a torch tensor (..., *shape) or (..., voxels), giving (..., rows).

        It can be differentiated any number of times. The product itself runs on the CPU.
        """
        import torch

        class Product(torch.autograd.Function):
            @staticmethod
            def forward(memory: Any, vectors: Any, operator: LinearOperator) -> Any:
                memory.operator = operator
                columns = vectors.detach().cpu().double().numpy().reshape(-1, vectors.shape[-1]).T
                return vectors.new_tensor((operator @ columns).T).reshape(*vectors.shape[:-1], -1)

            @staticmethod
            def backward(memory: Any, gradient: Any) -> Any:
                return Product.apply(gradient, memory.operator.T), None

        is_shaped = tuple(images.shape[-len(self.shape) :]) == self.shape
        return Product.apply(images.flatten(-len(self.shape) if is_shaped else -1), self.operator)

    def reconstruction(self, solution: Any) -> Reconstruction:
        """Wrap an array or a tensor with the voxels of the first frame, or of all frames."""
        values = np.asarray(solution.detach().cpu() if hasattr(solution, "detach") else solution)
        if values.size / self.operator.shape[1] not in (1, len(self.data)):
            raise InputError(
                f"solution: has shape {values.shape}; give {self.shape} for one frame, or that "
                f"for each of the {len(self.data)}"
            )
        data = values.reshape(-1, *self.shape).astype(np.float32)
        return replace(self._empty, data=data, times=self._empty.times[: len(data)])


def whitened_problem(pipeline: Pipeline, record: Record) -> LinearProblem:
    """Build the whitened system, with a row for the real and imaginary part of each kept bin."""
    signal, model, grid = pipeline.steady, pipeline.model, pipeline.grid
    used, tracers = signal.kept & model.bins, len(model.names)
    whitening = np.sqrt(2) / signal.noise[used]  # either part has half of a bin's variance
    weights, rows = whitening.repeat(2), np.flatnonzero(used[model.bins].repeat(2))
    factors = pipeline.config.output.iron_factor or pipeline.choice.iron_factors
    per_moment = np.reshape(factors or 1, (-1, 1))
    physics = model.operator(grid, np.float64, pipeline.context.threads)

    def forward(columns: Array) -> Array:
        moments = columns.reshape(grid.voxels, tracers, -1).T / per_moment
        return (physics.forward(moments.reshape(-1, *physics.shape))[:, rows] * weights).T

    def adjoint(columns: Array) -> Array:
        data = np.zeros((columns.size // len(rows), physics.rows))
        data[:, rows] = columns.reshape(len(rows), -1).T * weights
        images = physics.adjoint(data).reshape(-1, tracers, grid.voxels) / per_moment
        return images.T.reshape(grid.voxels * tracers, -1)

    size, shape = (
        (len(rows), grid.voxels * tracers),
        (*grid.size.tolist(), *[tracers] * (tracers > 1)),
    )
    unit = "mol(Fe)/L" if factors else f"{pipeline.choice.moment}/m^3"
    findings = Findings(diagnostics=(signal.findings | pipeline.choice.findings).diagnostics)
    empty = Image(
        Frames.of(np.zeros((1, *shape))), grid, signal.timing, unit, findings, model.names
    )
    return LinearProblem(
        LinearOperator(size, forward, adjoint, matmat=forward, rmatmat=adjoint, dtype=float),
        np.concatenate([as_real(chunk[:, used] * whitening) for chunk in signal.spectra.chunks()]),
        shape,
        grid.fov,
        grid.centre,
        in_memory(empty, record.provenance.scan_name, record),
    )
