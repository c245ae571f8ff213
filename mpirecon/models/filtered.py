"""What acts alike on the signal from every place: Debye relaxation and the receive chain."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.models.composite import CompositeModel, Question
from mpirecon.models.model import Model
from mpirecon.numerics.low_rank import Factors
from mpirecon.numerics.operator import Diagonal, Operator
from mpirecon.physics.grid import Grid


class FilteredModel(CompositeModel):
    """spectrum = response · that of `source`, for a complex `response` (C, K).

    The response changes from scan to scan, so only the source's factorisation is cached.
    """

    def __init__(self, source: Model, response: Array, names: tuple[str, ...] = ()) -> None:
        super().__init__([source], names)
        self._source, self._response = source, response

    @property
    def phases(self) -> Array:
        return self._source.phases * np.exp(1j * np.angle(self._at(self.bins)))

    @property
    def magnitude(self) -> float:
        sizes = abs(self._response)
        return self._source.magnitude * (float(np.median(sizes[sizes > 0])) if sizes.any() else 1)

    def operator(self, grid: Grid, dtype: type = np.float64, threads: int = 1) -> Operator:
        response = self._at(self.bins).astype(np.result_type(dtype, np.complex64))
        return Diagonal(response) @ self._source.operator(grid, dtype, threads)

    def _combined(self, question: Question, wanted: Array) -> Array:
        return question(self._source, wanted) * self._at(wanted)

    def mode_spectra(self, grid: Grid, modes: Sequence[Array], wanted: Array) -> Array:
        """In place and in single precision, since these take hundreds of megabytes."""
        spectra = self._source.mode_spectra(grid, modes, wanted)
        spectra *= self._at(wanted).astype(spectra.dtype)
        return spectra

    def unmodelled_signal(self, image: Array, grid: Grid) -> Array:
        return self._source.unmodelled_signal(image, grid) * abs(self._response)

    def identity(self) -> list[object]:
        return [*self._source.identity(), self._response]

    def factors(self, grid: Grid, context: Context) -> Factors:
        factors = self._source.factors(grid, context)
        return replace(factors, response=Diagonal(self._at(self.bins)).forward(factors.response))

    def _at(self, wanted: Array) -> Array:
        return np.broadcast_to(self._response, wanted.shape)[wanted]
