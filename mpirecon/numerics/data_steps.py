"""Three solvers for a splitting's data step: minimise |A x - data|² + ν |x - prior|²."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mpirecon.arrays import Array
from mpirecon.numerics.cg import Solution, active_ratio, conjugate_gradients
from mpirecon.numerics.condensing import row_energies
from mpirecon.numerics.low_rank import Factors, principal_rows
from mpirecon.numerics.operator import Operator, frame_dot, largest_eigenvalue, per_frame
from mpirecon.numerics.threads import product

Step = Callable[[Array, Array], Array]
"""step(prior (F, *shape), ν (F,)) gives the minimiser (F, *shape), as a new array."""
ROUNDING = 1e-13  # of the largest eigenvalue: smaller ones are lost in forming AᵀA


class DataSolver(Protocol):
    shape: tuple[int, ...]
    norm: float  # |A|²
    exact: bool  # whether one call of a step solves its problem, or only approaches it

    def bind(self, data: Array) -> Step:
        """The step for the frames `data` (F, rows)."""


class DirectSolver:
    """Solves by the operator's truncated SVD, in two thin matrix products.

    values: (R,) rising eigenvalues of AᵀA. images: (R, voxels) their vectors, whose precision is
    that of the steps. projection: (R, rows), A applied to each. Given a `space` with
    orthonormal rows, `images` are in its coordinates.
    """

    exact = True

    def __init__(
        self,
        values: Array,
        images: Array,
        projection: Array,
        shape: tuple[int, ...],
        space: Operator | None = None,
    ) -> None:
        self.shape, self.norm, self._space = shape, float(values[-1]), space
        self._values, self._images, self._projection = values, images, projection

    @classmethod
    def of(
        cls,
        factors: Factors,
        shape: tuple[int, ...],
        dtype: type,
        threads: int = 1,
        space: Operator | None = None,
    ) -> "DirectSolver":
        """Build from a factorisation, for steps in the precision `dtype`."""
        response = factors.response
        values, rotation = principal_rows(response.astype(float, copy=False), ROUNDING, threads)
        images = product(rotation.astype(dtype), factors.basis.astype(dtype, copy=False), threads)
        projection = product(rotation.astype(response.dtype), response, threads)
        return cls(values, images, projection.astype(dtype, copy=False), shape, space)

    def arrays(self) -> dict[str, Array]:
        return {"values": self._values, "images": self._images, "projection": self._projection}

    def drop_below(self, eigenvalue: float) -> None:
        """Drop the singular vectors below `eigenvalue`, which a far larger ν suppresses."""
        start = min(int(np.searchsorted(self._values, eigenvalue)), len(self._values) - 1)
        self._values, self._images = self._values[start:], self._images[start:]
        self._projection = self._projection[start:]

    def bind(self, data: Array) -> Step:
        values, images, space = self._values, self._images, self._space
        target = data.astype(self._projection.dtype, copy=False) @ self._projection.T

        def step(prior: Array, nu: Array) -> Array:
            prior, missing = prior.astype(images.dtype, copy=False), target
            if prior.any():
                flat = space.forward(prior) if space else prior.reshape(len(prior), -1)
                missing = target - values * (flat @ images.T)
            change = (missing / (values + nu[:, None])).astype(images.dtype) @ images
            result = space.adjoint(change) if space else change.reshape(prior.shape)
            result += prior
            return result

        return step


class NormalEquationsSolver:
    """Conjugate gradients on (AᵀA + ν) x = Aᵀ data + ν prior, to a tolerance, as in the paper."""

    exact = True

    def __init__(
        self, operator: Operator, tolerance: float, limit: int, done: Callable[[Solution], None]
    ) -> None:
        self.shape, self.norm = operator.shape, largest_eigenvalue(operator)
        self._operator, self._tolerance, self._limit, self._done = operator, tolerance, limit, done

    def bind(self, data: Array) -> Step:
        operator, back, last = self._operator, self._operator.adjoint(data), None

        def step(prior: Array, nu: Array) -> Array:
            nonlocal last
            nu = per_frame(nu, prior)
            solution = conjugate_gradients(
                lambda x: operator.adjoint(operator.forward(x)) + nu * x,
                back + nu * prior,
                self._tolerance,
                range(self._limit),
                last,
            )
            self._done(solution)
            last = solution.value
            return last.copy()

        return step


class DualSolver:
    """Conjugate gradients on (A Aᵀ + ν) y = data - A prior, with x = prior + Aᵀ y.

    Each call goes on from the last, and stops once x is about right. The rows of an MPI system
    are nearly orthogonal, so dividing by their energies preconditions this form well, where
    nothing as simple helps the primal one.
    """

    exact = False
    PROBES = 32  # random vectors, from which the rows' energies are estimated
    STILL = 3e-3  # of x, in one iteration: a smaller change does not show in an image

    def __init__(
        self, operator: Operator, tolerance: float, limit: int, unconverged: Callable[[], None]
    ) -> None:
        """A call ends after an iteration that moves x by less than `tolerance`, or after `limit`.

        If x was then still moving, `unconverged` is called.
        """
        self.shape, self.norm = operator.shape, largest_eigenvalue(operator)
        self._operator, self._energies = operator, row_energies(operator, self.PROBES)
        self._tolerance, self._limit, self._unconverged = tolerance, limit, unconverged

    def bind(self, data: Array) -> Step:
        data = data.astype(self._energies.dtype)
        dual, change = np.zeros_like(data), np.zeros((len(data), *self.shape), data.dtype)

        def step(prior: Array, nu: Array) -> Array:
            nu = nu.astype(data.dtype)[:, None]
            residual = data - self._operator.forward(prior + change) - nu * dual
            direction, energy = np.zeros_like(data), np.ones(len(data), data.dtype)
            active = np.ones(len(data), bool)
            for done in range(self._limit):
                search = residual / (self._energies + nu)
                previous, energy = energy, frame_dot(residual, search)
                direction = search + active_ratio(energy, previous, active)[:, None] * direction
                image = self._operator.adjoint(direction)
                curvature = frame_dot(image, image) + nu[:, 0] * frame_dot(direction, direction)
                length = active_ratio(energy, curvature, active)
                dual[:] += length[:, None] * direction
                change[:] += per_frame(length, image) * image  # so it stays Aᵀ dual
                result = prior + change
                moved, size = length**2 * frame_dot(image, image), frame_dot(result, result)
                active &= (moved > self._tolerance**2 * size) | (done == 0)
                if not active.any():
                    return result
                residual -= length[:, None] * (self._operator.forward(image) + nu * direction)
            if (active & (moved > self.STILL**2 * size)).any():
                self._unconverged()
            return result

        return step
