"""Real linear operators with their adjoints, and the ways to combine them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from mpirecon.arrays import Array

TINY = 1e-30  # keeps a divisor from 0, within the range of single precision


class Operator(ABC):
    """A real linear map from arrays of `shape` to vectors of length `rows`, a frame at a time.

    `outer @ inner` applies `inner` first.
    """

    shape: tuple[int, ...]
    rows: int

    def forward(self, images: Array) -> Array:
        """(F, *shape) to (F, rows)."""
        _check(images.shape[1:], self.shape)
        return self._forward(images)

    def adjoint(self, data: Array) -> Array:
        """(F, rows) to (F, *shape)."""
        _check(data.shape[1:], (self.rows,))
        return self._adjoint(data)

    def __matmul__(self, inner: "Operator") -> "Operator":
        return Composition(self, inner)

    @abstractmethod
    def _forward(self, images: Array) -> Array: ...

    @abstractmethod
    def _adjoint(self, data: Array) -> Array: ...


class Composition(Operator):
    """x to outer(inner(x))."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        _check((inner.rows,), outer.shape)
        self.shape, self.rows, self._outer, self._inner = inner.shape, outer.rows, outer, inner

    def _forward(self, images: Array) -> Array:
        return self._outer.forward(self._inner.forward(images))

    def _adjoint(self, data: Array) -> Array:
        return self._inner.adjoint(self._outer.adjoint(data))


class RowStack(Operator):
    """x to (A₁ x, A₂ x, ...): several measurements of one image."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        for part in parts:
            _check(part.shape, parts[0].shape)
        self._parts, self._ends = parts, np.cumsum([part.rows for part in parts])
        self.shape, self.rows = parts[0].shape, int(self._ends[-1])

    def _forward(self, images: Array) -> Array:
        return np.hstack([part.forward(images) for part in self._parts])

    def _adjoint(self, data: Array) -> Array:
        pieces = zip(self._parts, np.split(data, self._ends[:-1], axis=1), strict=True)
        return np.asarray(sum(part.adjoint(piece) for part, piece in pieces))


class ColumnStack(Operator):
    """(x₁, x₂, ...) to A₁ x₁ + A₂ x₂ + ...: one measurement of several images."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        for part in parts:
            _check((part.rows, *part.shape), (parts[0].rows, *parts[0].shape))
        self._parts, self.shape, self.rows = parts, (len(parts), *parts[0].shape), parts[0].rows

    def _forward(self, images: Array) -> Array:
        return np.asarray(sum(part.forward(images[:, n]) for n, part in enumerate(self._parts)))

    def _adjoint(self, data: Array) -> Array:
        return np.stack([part.adjoint(data) for part in self._parts], axis=1)


class Diagonal(Operator):
    """Multiplies by `factors` (R,). Complex ones act on `as_real` vectors of length 2R."""

    def __init__(self, factors: Array) -> None:
        self._factors, self.rows = factors, factors.size * (1 + np.iscomplexobj(factors))
        self.shape = (self.rows,)

    def _forward(self, images: Array) -> Array:
        return _times(images, self._factors)

    def _adjoint(self, data: Array) -> Array:
        return _times(data, self._factors.conj())


class Selection(Operator):
    """Keeps the entries that `kept` (R,) marks."""

    def __init__(self, kept: Array) -> None:
        self._places, self.shape, self.rows = np.flatnonzero(kept), kept.shape, int(kept.sum())

    def _forward(self, images: Array) -> Array:
        return images.take(self._places, axis=1)

    def _adjoint(self, data: Array) -> Array:
        whole = np.zeros((len(data), *self.shape), data.dtype)
        whole[:, self._places] = data
        return whole


class Rejection(Operator):
    """Each of `blocks` runs of M entries loses its part along `ignored`: (Q, M), orthonormal."""

    def __init__(self, ignored: Array, blocks: int) -> None:
        self._ignored, self.rows = ignored, blocks * ignored.shape[1]
        self.shape = (self.rows,)

    def _forward(self, images: Array) -> Array:
        blocks = images.reshape(-1, self._ignored.shape[1])
        return (blocks - (blocks @ self._ignored.T) @ self._ignored).reshape(images.shape)

    def _adjoint(self, data: Array) -> Array:
        return self._forward(data)


class Matrix(Operator):
    """Each of `blocks` runs of entries x becomes x @ `columns`, which is (inputs, outputs)."""

    def __init__(self, columns: Array, blocks: int = 1) -> None:
        self._columns, self.rows = columns, blocks * columns.shape[1]
        self.shape = (blocks * len(columns),)

    def _forward(self, images: Array) -> Array:
        return self._product(images, self._columns)

    def _adjoint(self, data: Array) -> Array:
        return self._product(data, self._columns.T)

    @staticmethod
    def _product(vectors: Array, matrix: Array) -> Array:
        runs = vectors.reshape(-1, len(matrix)).astype(matrix.dtype, copy=False)
        return (runs @ matrix).reshape(len(vectors), -1)


class Kronecker(Operator):
    """Applies a matrix (outputs, inputs) along each axis. A matrix may span neighbouring axes."""

    def __init__(self, matrices: Sequence[Array], shape: tuple[int, ...]) -> None:
        self.matrices, self.shape = matrices, shape
        self._outputs, self._inputs = zip(*(matrix.shape for matrix in matrices), strict=True)
        _check((int(np.prod(shape)),), (int(np.prod(self._inputs)),))
        self.rows = int(np.prod(self._outputs))

    def _forward(self, images: Array) -> Array:
        array = images.reshape(-1, *self._inputs).astype(self.matrices[0].dtype, copy=False)
        return along_axes(self.matrices, array).reshape(len(images), -1)

    def _adjoint(self, data: Array) -> Array:
        array = data.reshape(-1, *self._outputs).astype(self.matrices[0].dtype, copy=False)
        return along_axes([matrix.T for matrix in self.matrices], array).reshape(-1, *self.shape)


def along_axes(matrices: Sequence[Array], array: Array) -> Array:
    """Apply one matrix along each of the axes after the first."""
    for matrix in matrices:
        lines = array.reshape(*array.shape[:2], -1).swapaxes(1, 2)
        array = (lines @ matrix.T).reshape(len(array), *array.shape[2:], len(matrix))
    return array


def largest_eigenvalue(operator: Operator, steps: int = 8) -> float:
    """|A|², by power iteration from a seeded random image.

    A uniform one would not do, since it gives almost no signal without the drive's fundamental.
    """
    image, value = np.random.default_rng(0).normal(1, 3, (1, *operator.shape)), 0.0
    for _ in range(steps):
        image = operator.adjoint(operator.forward(image / np.linalg.norm(image))).astype(float)
        value = float(np.linalg.norm(image))
    return value


def as_real(spectra: Array) -> Array:
    """Complex (F, ...) as real vectors (F, rows), real and imaginary parts interleaved."""
    return np.ascontiguousarray(spectra).view(spectra.real.dtype).reshape(len(spectra), -1)


def as_complex(vectors: Array) -> Array:
    """The inverse of `as_real`: (F, 2R) to complex (F, R)."""
    return np.ascontiguousarray(vectors).view(np.result_type(vectors, np.complex64))


def per_frame(values: Array, like: Array) -> Array:
    """Reshape (F,) to broadcast against `like` (F, ...)."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def frame_dot(first: Array, second: Array) -> Array:
    """The inner product of each frame, (F,)."""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(second), -1))


def _times(vectors: Array, factors: Array) -> Array:
    if not np.iscomplexobj(factors):
        return vectors * factors
    return as_real(as_complex(vectors) * factors)


def _check(found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if tuple(found) != tuple(expected):
        raise ValueError(f"the operator takes the shape {expected}, not {found}")
