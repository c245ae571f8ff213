"""Radon inversion: from the tracer's projections at some angles to the tracer."""

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.numerics.projection import Projection, Ruler
from mpirecon.physics.cross_section import ACROSS
from mpirecon.physics.grid import Grid

ITERATIONS = 10  # more would fit the ways in which the projections contradict each other
POWER_STEPS = 12  # of the power iteration for the step size, which keeps a margin of a tenth


class RadonInversion:
    """Maps projections (F, A, *seen.shape) to images (F, *grid.shape), which have the same slices.

    It minimises the residual under a ramp filter, by accelerated gradient steps (FISTA). The first
    is a filtered backprojection. The others make up for uneven angles, and with `positivity` they
    remove most of the streaks that few angles leave. The image is 0 outside the swept disc.
    """

    def __init__(self, seen: Grid, grid: Grid, pivot: int, across: Array, positivity: bool) -> None:
        count, self._least = int(seen.size[ACROSS]), 0 if positivity else -np.inf
        ruler = Ruler(seen.coordinates(ACROSS)[0], seen.spacing[ACROSS], count)
        self._projection = Projection(grid, pivot, across, np.zeros(len(across)), ruler, float)
        lags = np.arange(1, count)
        self._ramp = linalg.toeplitz(np.r_[0.25, -(lags % 2) / (np.pi * lags) ** 2])
        radius = np.linalg.norm(np.delete(grid.points(), pivot, axis=1), axis=1)
        reach = abs(seen.box[:, ACROSS]).max() if len(across) > 1 else np.inf
        self._seen, self._swept = seen, (radius <= reach).reshape(grid.shape)
        image = np.random.default_rng(0).normal(size=(1, *grid.shape))
        for _ in range(POWER_STEPS):
            image = self._backprojected(self._projection.forward(image / np.linalg.norm(image)))
        self._step = 0.9 / np.linalg.norm(image)

    def __call__(self, projections: Array) -> Array:
        amounts = projections.reshape(len(projections), -1) * self._seen.voxel_volume
        image = extrapolated = np.zeros((len(amounts), *self._projection.shape))
        for done in range(ITERATIONS):
            descent = self._backprojected(amounts - self._projection.forward(extrapolated))
            before, image = image, np.maximum(extrapolated + self._step * descent, self._least)
            extrapolated = image + done / (done + 3) * (image - before)
        return image

    def _backprojected(self, amounts: Array) -> Array:
        filtered = self._ramp @ amounts.reshape(-1, *self._seen.shape)
        return self._projection.adjoint(filtered.reshape(len(amounts), -1)) * self._swept
