"""The weights of the signal fit's iterations. The bundled network is trained for these.

Each frame has a `peak`, that of its Tikhonov image, and ν = noise² / peak². Everything else is a
multiple of these two, so scaling the data and the noise alike scales the image alike.
"""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.numerics.data_steps import DataSolver
from mpirecon.numerics.operator import TINY

LARGEST_NU = 0.02  # of |A|²: beyond it, a weak frame's ν would grow until its image fades
SMALLEST_NU = 1e-10  # of |A|²: the limit of single precision
WARM_UP_ITERATIONS = 30  # with positivity alone: the start that the network knows
# Over this many iterations a network's σ / peak falls and its penalty / ν rises, as in training.
ANNEALING, SIGMA, PENALTY = 6, (0.5, 0.2), (1, 3)
LEAST_FILL = 0.005  # an image's mean over its peak, for a single dot
# The closing iterations, and their penalty: the largest ν, or this multiple of the frame's own.
# Components whose eigenvalues lie above the penalty converge within these; the others barely move.
CLOSING_ITERATIONS, CLOSING_PENALTY = 10, 30


def peak_of(images: Array) -> Array:
    """(F,): the largest magnitude in each of the `images` (F, ...)."""
    return np.maximum(abs(images).reshape(len(images), -1).max(axis=1).astype(float), TINY)


def fill_of(images: Array, peak: Array) -> Array:
    """(F,): each image's mean over its `peak`, and at least a dot's."""
    return np.maximum(images.reshape(len(images), -1).mean(axis=1) / peak, LEAST_FILL)


def balanced_nu(solver: DataSolver, rows: Array) -> Array:
    """The ν (F,) at which the Tikhonov image of each frame's `rows` has the peak 1 / √ν.

    It is approached from above, since at a low ν a model's error can make the peak, and ν would
    then fall without end. Each round leaves about a quarter of the error in log ν.
    """
    step, zero = solver.bind(rows), np.zeros((len(rows), *solver.shape), np.float32)
    nu = np.full(len(rows), largest := LARGEST_NU * solver.norm)
    for _ in range(3):
        nu = np.clip(peak_of(step(zero, nu)) ** -2, SMALLEST_NU * solver.norm, largest)
    return nu


def annealed(iteration: int) -> tuple[float, float]:
    """For a network: this iteration's penalty over ν, and its σ over the peak."""
    share = min(iteration / ANNEALING, 1)
    return PENALTY[0] * (PENALTY[1] / PENALTY[0]) ** share, SIGMA[0] * (
        SIGMA[1] / SIGMA[0]
    ) ** share
