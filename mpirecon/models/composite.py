"""What the models share that are made of other models."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mpirecon.arrays import Array
from mpirecon.models.model import Model
from mpirecon.physics.grid import Grid

Question = Callable[[Model, Array], Array]
"""question(model, wanted) gives that model's spectra (N, W) in the W rows marked by (P, C, K)."""


class CompositeModel(Model):
    """A linear function of the spectra of its `parts`. It knows what all of them know."""

    def __init__(self, parts: Sequence[Model], names: tuple[str, ...] = ()) -> None:
        first, regions = parts[0], np.array([part.region for part in parts])
        resolution = np.min([part.resolution for part in parts], axis=0)
        super().__init__(first.sequence, first.channels, resolution)
        self._parts, self.names = parts, names or first.names
        self.precision, self.own_grid = first.precision, first.own_grid
        self.region = np.array([regions[:, 0].max(axis=0), regions[:, 1].min(axis=0)])
        self.is_separable = all(part.is_separable for part in parts)

    @cached_property
    def bins(self) -> Array:
        return np.asarray(np.all([part.bins for part in self._parts], axis=0))

    @abstractmethod
    def _combined(self, question: Question, wanted: Array) -> Array:
        """Put the question to the parts, and make this model's answer of theirs."""

    def point_spectra(self, points: Array, wanted: Array, threads: int = 1) -> Array:
        return self._combined(lambda part, rows: part.point_spectra(points, rows, threads), wanted)

    def columns(self, grid: Grid, wanted: Array, threads: int = 1) -> Array:
        return self._combined(lambda part, rows: part.columns(grid, rows, threads), wanted)

    def mode_spectra(self, grid: Grid, modes: Sequence[Array], wanted: Array) -> Array:
        return self._combined(lambda part, rows: part.mode_spectra(grid, modes, rows), wanted)
