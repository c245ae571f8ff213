"""Several tracers in one scan."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.models.model import Model
from mpirecon.numerics.low_rank import Factors
from mpirecon.numerics.operator import ColumnStack, Operator, Selection
from mpirecon.physics.grid import Grid


class TracerStack(Model):
    """spectrum = Σ model_t(ρ_t), in the bins that all of the models predict."""

    def __init__(self, models: Sequence[Model], names: tuple[str, ...]) -> None:
        resolution = np.min([model.resolution for model in models], axis=0)
        super().__init__(models[0].sequence, models[0].channels, resolution)
        regions = np.array([model.region for model in models])
        self.region = np.array([regions[:, 0].max(axis=0), regions[:, 1].min(axis=0)])
        self.names, self._models, self.precision = names, models, models[0].precision
        self.own_grid = models[0].own_grid
        self.is_separable = all(model.is_separable for model in models)
        self._bins = np.all([model.bins for model in models], axis=0)

    @property
    def bins(self) -> Array:
        return self._bins

    @property
    def magnitude(self) -> float:
        return max(model.magnitude for model in self._models)

    def operator(self, grid: Grid, dtype: type = np.float64, threads: int = 1) -> Operator:
        parts = [self._common(m) @ m.operator(grid, dtype, threads) for m in self._models]
        return ColumnStack(parts)

    def point_spectra(self, points: Array, wanted: Array, threads: int = 1) -> Array:
        return np.vstack([model.point_spectra(points, wanted, threads) for model in self._models])

    def columns(self, grid: Grid, wanted: Array, threads: int = 1) -> Array:
        return np.vstack([model.columns(grid, wanted, threads) for model in self._models])

    def mode_spectra(self, grid: Grid, modes: Sequence[Array], wanted: Array) -> Array:
        return np.vstack([model.mode_spectra(grid, modes, wanted) for model in self._models])

    def unmodelled_signal(self, image: Array, grid: Grid) -> Array:
        parts = [m.unmodelled_signal(own, grid) for m, own in zip(self._models, image, strict=True)]
        return np.asarray(np.sum(parts, axis=0))

    def identity(self) -> list[object]:
        return [item for model in self._models for item in model.identity()]

    def factors(self, grid: Grid, context: Context) -> Factors:
        parts = [(self._common(model), model.factors(grid, context)) for model in self._models]
        return Factors(
            linalg.block_diag(*(factors.basis for _, factors in parts)),
            np.vstack([common.forward(factors.response) for common, factors in parts]),
        )

    def _common(self, model: Model) -> Operator:
        return Selection(self._bins[model.bins].repeat(2))
