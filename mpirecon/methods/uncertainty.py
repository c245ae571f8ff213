"""What a scan's noise does to its image: the scatter of amounts, and the resolution."""

from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.methods import schedule
from mpirecon.numerics.data_steps import DataSolver
from mpirecon.numerics.splitting import Admm
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence

DRAWS = 8
SUPPORT = 0.01  # of the peak: fainter voxels count as empty
SUPPORT_NU, SUPPORT_ITERATIONS = 3.0, 3


def noise_draws(deviation: Array) -> Array:
    """(DRAWS, 2R): seeded `as_real` noise for R complex rows with that standard deviation."""
    parts = deviation.repeat(2) * 0.5**0.5
    return np.random.default_rng(0).standard_normal((DRAWS, len(parts)), np.float32) * parts


def about_their_mean(images: Array) -> Array:
    """Scaled so that their mean square estimates the variance without bias."""
    return (images - images.mean(axis=0)) * (len(images) / (len(images) - 1)) ** 0.5


def scatter_on_support(solver: DataSolver, noise: Array, image: Array, nu: float) -> Array:
    """Stands in for repeating a costly fit: a linear fit of `noise` where `image` has tracer."""
    support = image > SUPPORT * image.max()
    step, nus = solver.bind(noise), np.full(len(noise), SUPPORT_NU * nu)
    splitting = Admm(step, np.zeros((len(noise), *image.shape), np.float32), nus)
    restoring = schedule.restoring_nu(nus / SUPPORT_NU, solver.norm)
    for weight, iterations in (
        (nus, SUPPORT_ITERATIONS),
        (restoring, schedule.RESTORING_ITERATIONS),
    ):
        splitting = Admm(step, splitting.image, weight)
        for _ in range(iterations):
            splitting.iterate(weight, lambda images, _: images * support, weight)
    return splitting.image


def resolution(
    solver: DataSolver, rows: int, nu: float, grid: Grid, sequence: ScanSequence
) -> Array:
    """The full width at half maximum of the linear fit's image of a point, in m by image axis.

    The point lies in the middle of the most central patch. Of several tracers the worst counts.
    """
    centres = sequence.patch_boxes.mean(axis=1)
    place = centres[np.linalg.norm(centres - grid.centre, axis=1).argmin()]
    voxel: Any = tuple(
        int(abs(grid.coordinates(axis) - place[axis]).argmin()) for axis in grid.axes
    )
    tracers = int(np.prod(solver.shape)) // grid.voxels
    points = np.zeros((tracers, tracers, *grid.shape), np.float32)
    points[:, :, *voxel] = np.eye(tracers)
    # Without data, a step takes from its prior just what the fit would have shown of it.
    step, priors = solver.bind(np.zeros((tracers, rows))), points.reshape(-1, *solver.shape)
    responses = points - step(priors, np.full(tracers, nu)).reshape(points.shape)
    widths = [
        [
            _width(responses[n, n, *voxel[:axis], :, *voxel[axis + 1 :]], centre)
            for axis, centre in enumerate(voxel)
        ]
        for n in range(tracers)
    ]
    return np.max(widths, axis=0) * grid.spacing[list(grid.axes)]


def _width(profile: Array, centre: int) -> float:
    """In voxels, at half the value at `centre`. The profile's ends limit it."""
    half, width = profile[centre] / 2, 0.0
    if half <= 0:
        return len(profile)
    for side in (profile[centre:], profile[centre::-1]):
        if (side < half).any():
            end = int((side < half).argmax())
            width += end - (half - side[end]) / (side[end - 1] - side[end])
        else:
            width += len(side) - 0.5
    return float(width)
