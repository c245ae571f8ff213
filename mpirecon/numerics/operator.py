"""The interface of a linear operator, and what follows from it alone."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpirecon.arrays import Array


class Operator(Protocol):
    """A real linear map from arrays of `shape` to vectors of length `rows`, a frame at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def rows(self) -> int: ...

    def forward(self, images: Array) -> Array:
        """(F, *shape) to (F, rows)."""

    def adjoint(self, data: Array) -> Array:
        """(F, rows) to (F, *shape)."""


@dataclass(frozen=True, eq=False)
class Weighted:
    """An operator with each row multiplied by its entry of `weights` (rows,)."""

    operator: Operator
    weights: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.operator.shape

    @property
    def rows(self) -> int:
        return self.operator.rows

    def forward(self, images: Array) -> Array:
        return self.operator.forward(images) * self.weights

    def adjoint(self, data: Array) -> Array:
        return self.operator.adjoint(data * self.weights)


@dataclass(frozen=True, eq=False)
class Projected:
    """An operator whose data, in blocks of M rows, lose their part along `ignored`.

    `ignored` is (Q, M) with orthonormal rows; Q may be 0.
    """

    operator: Operator
    ignored: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.operator.shape

    @property
    def rows(self) -> int:
        return self.operator.rows

    def forward(self, images: Array) -> Array:
        return self._project(self.operator.forward(images))

    def adjoint(self, data: Array) -> Array:
        return self.operator.adjoint(self._project(data))

    def _project(self, data: Array) -> Array:
        blocks = data.reshape(-1, self.ignored.shape[1])
        return (blocks - (blocks @ self.ignored.T) @ self.ignored).reshape(data.shape)


def largest_eigenvalue(operator: Operator, steps: int = 6) -> float:
    """|A|², by power iteration from a uniform image, which is close for a smoothing operator."""
    image, value = np.ones((1, *operator.shape)), 0.0
    for _ in range(steps):
        image = operator.adjoint(operator.forward(image / np.linalg.norm(image))).astype(float)
        value = float(np.linalg.norm(image))
    return value


def as_real(spectra: Array) -> Array:
    """Complex (F, ...) as real vectors (F, rows), real and imaginary parts interleaved."""
    return np.ascontiguousarray(spectra).view(spectra.real.dtype).reshape(len(spectra), -1)


def per_frame(values: Array, like: Array) -> Array:
    """Reshape (F,) to broadcast against `like` (F, ...)."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def frame_dot(first: Array, second: Array) -> Array:
    """The inner product of each frame, (F,)."""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(second), -1))
