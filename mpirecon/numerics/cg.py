"""Preconditioned conjugate gradients for many right-hand sides at once."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mpirecon.arrays import Array
from mpirecon.numerics.operator import frame_dot, per_frame


class Solution(NamedTuple):
    value: Array
    iterations: int
    residual: float  # the worst frame's, relative to its right-hand side


def conjugate_gradients(
    apply: Callable[[Array], Array],
    rhs: Array,
    tolerance: float,
    steps: Iterable[int],
    guess: Array | None = None,
    diagonal: Array | float = 1.0,
) -> Solution:
    """Solve apply(x) = rhs for each frame of `rhs` (F, ...), with `apply` positive definite.

    Takes at most one iteration per item of `steps`. A frame stops at its own tolerance, so its
    result does not depend on the others. `diagonal` approximates `apply`, as a preconditioner.
    """
    value = np.zeros_like(rhs) if guess is None else guess.copy()
    residual = rhs.copy() if guess is None else rhs - apply(value)
    size = np.maximum(frame_dot(rhs, rhs), np.finfo(rhs.dtype).tiny)
    direction, energy, iterations = np.zeros_like(rhs), np.ones(len(rhs), rhs.dtype), 0
    for _ in steps:
        active = frame_dot(residual, residual) > tolerance**2 * size
        if not active.any():
            break
        search = residual / diagonal
        previous, energy = energy, frame_dot(residual, search)
        direction = search + per_frame(active_ratio(energy, previous, active), rhs) * direction
        applied = apply(direction)
        length = per_frame(active_ratio(energy, frame_dot(direction, applied), active), rhs)
        value += length * direction
        residual -= length * applied
        iterations += 1
    return Solution(value, iterations, float(np.sqrt((frame_dot(residual, residual) / size).max())))


def active_ratio(top: Array, bottom: Array, active: Array) -> Array:
    """top / bottom, and 0 for the frames that have finished."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=active & (bottom > 0))
