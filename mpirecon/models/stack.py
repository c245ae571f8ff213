"""Several tracers in one scan."""

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.models.composite import CompositeModel, Question
from mpirecon.models.model import Model
from mpirecon.numerics.low_rank import Factors
from mpirecon.numerics.operator import ColumnStack, Operator, Selection
from mpirecon.physics.grid import Grid


class TracerStack(CompositeModel):
    """spectrum = Σ model_t(ρ_t), in the bins that all of the models predict."""

    @property
    def magnitude(self) -> float:
        return max(model.magnitude for model in self._parts)

    def operator(self, grid: Grid, dtype: type = np.float64, threads: int = 1) -> Operator:
        parts = [self._common(m) @ m.operator(grid, dtype, threads) for m in self._parts]
        return ColumnStack(parts)

    def _combined(self, question: Question, wanted: Array) -> Array:
        return np.vstack([question(model, wanted) for model in self._parts])

    def unmodelled_signal(self, image: Array, grid: Grid) -> Array:
        parts = [m.unmodelled_signal(own, grid) for m, own in zip(self._parts, image, strict=True)]
        return np.asarray(np.sum(parts, axis=0))

    def identity(self) -> list[object]:
        return [item for model in self._parts for item in model.identity()]

    def factors(self, grid: Grid, context: Context) -> Factors:
        parts = [(self._common(model), model.factors(grid, context)) for model in self._parts]
        return Factors(
            linalg.block_diag(*(factors.basis for _, factors in parts)),
            np.vstack([common.forward(factors.response) for common, factors in parts]),
        )

    def _common(self, model: Model) -> Operator:
        return Selection(self.bins[model.bins].repeat(2))
