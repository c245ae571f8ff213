"""Two-point resolution of a fit, from the image that Tikhonov's method makes of a point."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.methods.plug_and_play import PlugAndPlay
from mpirecon.numerics.operator import TINY
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence

# The distance, in widths of that image, at which the fit of two dots falls to 70 % between them:
# for Tikhonov's method, with a network, and with a convex prior. Scans differ by about a tenth.
TIKHONOV_DISTANCE, NETWORK_DISTANCE, CONVEX_DISTANCE = 1.8, 1.6, 1.3


def resolution(fit: PlugAndPlay, nu: float, rows: int, grid: Grid, sequence: ScanSequence) -> Array:
    """By image axis, the least distance in m at which `fit` tells two dots apart.

    The point lies in the middle of the most central patch. Of several tracers, the worst counts.
    """
    centres = sequence.patch_boxes.mean(axis=1)
    place = centres[np.linalg.norm(centres - grid.centre, axis=1).argmin()]
    voxel = tuple(int(abs(grid.coordinates(axis) - place[axis]).argmin()) for axis in grid.axes)
    point = np.zeros(grid.shape, np.float32)
    point[voxel] = 1
    tracers = int(np.prod(fit.solver.shape)) // grid.voxels
    points = np.multiply.outer(np.eye(tracers, dtype=np.float32), point).reshape(
        -1, *fit.solver.shape
    )
    # Without data, a step takes from its prior all that data could have shown.
    spreads = points - fit.solver.bind(np.zeros((tracers, rows)))(points, np.full(tracers, nu))
    own = spreads.reshape(-1, *grid.shape)[:: tracers + 1]
    widths = np.max(
        [[_width(image, voxel, axis) for axis in range(len(voxel))] for image in own], axis=0
    )
    distance = (
        TIKHONOV_DISTANCE
        if fit.is_tikhonov
        else NETWORK_DISTANCE
        if fit.prior.network
        else CONVEX_DISTANCE
    )
    return distance * widths * grid.spacing[list(grid.axes)]


def _width(image: Array, voxel: tuple[int, ...], axis: int) -> float:
    """Σ (p / max p)² in voxels, for the profile p along `axis`. For a bell it is 0.75 FWHM."""
    squares = np.moveaxis(image, axis, -1)[voxel[:axis] + voxel[axis + 1 :]] ** 2 + TINY
    return float(squares.sum() / squares.max())
