"""Radon inversion: from the tracer's projections at some angles to the tracer."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.methods.three_stage.angles import Angles
from mpirecon.numerics.projection import Projection, Ruler
from mpirecon.physics.cross_section import ACROSS
from mpirecon.physics.grid import Grid

ITERATIONS = 10  # more would fit the ways in which the projections contradict each other
POWER_STEPS = 12  # of the power iteration for the step size, which keeps a margin of a tenth


def radon_inversion(
    seen: Grid, grid: Grid, angles: Angles, positivity: bool
) -> Callable[[Array], Array]:
    """The map from projections (A, *seen.shape) to an image of `grid.shape` with the same slices.

    It minimises the residual under a ramp filter, by accelerated gradient steps (FISTA). The first
    is a filtered backprojection. The others make up for uneven angles, and with `positivity` they
    remove most of the streaks that few angles leave. The image is 0 outside the swept disc.
    """
    across, lags = angles.across, np.arange(seen.size[ACROSS])
    ruler = Ruler(seen.coordinates(ACROSS)[0], seen.spacing[ACROSS], len(lags))
    projection = Projection(grid, angles.pivot, across, np.zeros(len(across)), ruler, float)
    ramp = linalg.toeplitz(np.sinc(lags) - np.sinc(lags / 2) ** 2 / 2)  # Ram and Lakshminarayanan's
    radius = np.linalg.norm(np.delete(grid.points(), angles.pivot, axis=1), axis=1)
    is_swept = (radius <= abs(seen.box[:, ACROSS]).max()).reshape(grid.shape) | (len(across) == 1)

    def backprojected(amounts: Array) -> Array:
        return (
            projection.adjoint((ramp @ amounts.reshape(-1, *seen.shape)).reshape(1, -1)) * is_swept
        )

    probe = np.random.default_rng(0).normal(size=(1, *grid.shape))
    for _ in range(POWER_STEPS):
        probe = backprojected(projection.forward(probe / np.linalg.norm(probe)))
    step = 0.9 / np.linalg.norm(probe)

    def invert(projections: Array) -> Array:
        image = ahead = np.zeros_like(probe)
        for done in range(ITERATIONS):
            descent = backprojected(
                projections.ravel() * seen.voxel_volume - projection.forward(ahead)
            )
            before, image = image, np.maximum(ahead + step * descent, 0 if positivity else -np.inf)
            ahead = image + done / (done + 3) * (image - before)
        return image[0]

    return invert
