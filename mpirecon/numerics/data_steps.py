"""The data step of a splitting: minimise |A x - data|² + ν |x - prior|², in three ways."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mpirecon.arrays import Array
from mpirecon.numerics.cg import Solution, active_ratio, conjugate_gradients
from mpirecon.numerics.low_rank import principal_rows
from mpirecon.numerics.operator import Operator, frame_dot, largest_eigenvalue, per_frame

Step = Callable[[Array, Array], Array]
"""step(prior (F, *shape), ν (F,)) gives the minimiser (F, *shape)."""


class DataSolver(Protocol):
    shape: tuple[int, ...]
    norm: float  # |A|²
    exact: bool  # whether one call of a step solves its problem, or only approaches it

    def bind(self, data: Array) -> Step:
        """The step for the frames `data` (F, rows)."""


class DirectSolver:
    """Two thin matrix products, through the singular vectors of the operator.

    values: (R,) rising eigenvalues of AᵀA. images: (R, voxels) their vectors, whose precision is
    that of the steps. projection: (R, rows), what A makes of each.
    """

    exact = True

    def __init__(
        self, values: Array, images: Array, projection: Array, shape: tuple[int, ...]
    ) -> None:
        self.shape, self.norm = shape, float(values[-1])
        self._values, self._images, self._projection = values, images, projection

    @classmethod
    def of(
        cls, basis: Array, response: Array, shape: tuple[int, ...], floor: float, dtype: type
    ) -> "DirectSolver":
        """From a factorisation, without the eigenvalues below `floor` times the largest."""
        values, rotation = principal_rows(response, floor)
        return cls(values, (rotation @ basis).astype(dtype), rotation @ response, shape)

    def arrays(self) -> dict[str, Array]:
        return {"values": self._values, "images": self._images, "projection": self._projection}

    def drop_below(self, eigenvalue: float) -> None:
        """Forget the directions that a ν far above `eigenvalue` suppresses anyway."""
        start = min(int(np.searchsorted(self._values, eigenvalue)), len(self._values) - 1)
        self._values, self._images = self._values[start:], self._images[start:]
        self._projection = self._projection[start:]

    def bind(self, data: Array) -> Step:
        values, images, target = self._values, self._images, data @ self._projection.T

        def step(prior: Array, nu: Array) -> Array:
            flat = prior.reshape(len(prior), -1).astype(images.dtype, copy=False)
            change = (target - values * (flat @ images.T)) / (values + nu[:, None])
            result = change.astype(images.dtype) @ images
            result += flat
            return result.reshape(prior.shape)

        return step


class NormalEquationsSolver:
    """The paper's: conjugate gradients on (AᵀA + ν) x = Aᵀ data + ν prior, to a tolerance."""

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
            return last

        return step


class DualSolver:
    """Conjugate gradients on (A Aᵀ + ν) y = data - A prior, with x = prior + Aᵀ y.

    Each call goes on from the last, and stops once x is about right. The rows of an MPI system
    are nearly orthogonal, so dividing by their energies preconditions this form well, where
    nothing as simple helps the primal one.
    """

    exact = False
    PROBES = 12
    ROUGH, PATIENCE = 3e-3, 4

    def __init__(
        self,
        operator: Operator,
        tolerance: float,
        limit: int,
        unconverged: Callable[[], None] = lambda: None,
    ) -> None:
        """A call ends with an iteration that moves x by less than `tolerance`.

        After `limit` iterations ROUGH is enough, and after PATIENCE times as many it gives up.
        """
        self._tolerance, self._limit, self._unconverged = tolerance, limit, unconverged
        self.shape, self.norm = operator.shape, largest_eigenvalue(operator, steps=3)
        self._operator, rng = operator, np.random.default_rng(0)
        responses = (
            operator.forward(rng.normal(size=(1, *self.shape))) for _ in range(self.PROBES)
        )
        self._energy = np.asarray(sum(response[0] ** 2 for response in responses)) / self.PROBES

    def bind(self, data: Array) -> Step:
        operator = self._operator
        data = data.astype(self._energy.dtype)
        dual = np.zeros_like(data)
        change = np.zeros((len(data), *self.shape), data.dtype)  # Aᵀ dual

        def step(prior: Array, nu: Array) -> Array:
            nonlocal dual, change
            nu = nu.astype(data.dtype)[:, None]
            residual = data - operator.forward(prior + change) - nu * dual
            direction, energy = np.zeros_like(data), np.ones(len(data), data.dtype)
            active = np.ones(len(data), bool)
            for done in range(1, self.PATIENCE * self._limit + 1):
                search = residual / (self._energy + nu)
                previous, energy = energy, frame_dot(residual, search)
                direction = search + active_ratio(energy, previous, active)[:, None] * direction
                image = operator.adjoint(direction)
                curvature = frame_dot(image, image) + nu[:, 0] * frame_dot(direction, direction)
                length = active_ratio(energy, curvature, active)
                dual += length[:, None] * direction
                change += per_frame(length, image) * image
                result = prior + change
                moved, size = length**2 * frame_dot(image, image), frame_dot(result, result)
                tolerance = max(self._tolerance, self.ROUGH * (done >= self._limit))
                active &= (moved > tolerance**2 * size) | (done == 1)
                if not active.any():
                    break
                residual -= length[:, None] * (operator.forward(image) + nu * direction)
            else:
                self._unconverged()
            return result

        return step
