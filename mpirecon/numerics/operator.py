"""The interface of a linear operator, and what follows from it alone."""

from collections.abc import Callable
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


class Filtered:
    """An operator followed by a symmetric map of its data (F, rows)."""

    def __init__(self, operator: Operator, symmetric: Callable[[Array], Array]) -> None:
        self.shape, self.rows = operator.shape, operator.rows
        self._operator, self._symmetric = operator, symmetric

    def forward(self, images: Array) -> Array:
        return self._symmetric(self._operator.forward(images))

    def adjoint(self, data: Array) -> Array:
        return self._operator.adjoint(self._symmetric(data))


def weighted(operator: Operator, weights: Array) -> Operator:
    """With each row multiplied by its entry of `weights` (rows,)."""
    return Filtered(operator, lambda data: data * weights)


def projected(operator: Operator, ignored: Array) -> Operator:
    """With each block of M rows losing its part along `ignored`: (Q, M), orthonormal, Q ≥ 0."""

    def project(data: Array) -> Array:
        blocks = data.reshape(-1, ignored.shape[1])
        return (blocks - (blocks @ ignored.T) @ ignored).reshape(data.shape)

    return Filtered(operator, project)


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
