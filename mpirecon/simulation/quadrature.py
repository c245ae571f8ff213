"""Quadrature nodes and weights that give the signal of a finely drawn phantom.

A point's signal is a smooth function of the static field, so it is interpolated through
Gauss-Legendre nodes. The weights are the phantom's integrals of the Lagrange polynomials.
"""

import numpy as np
from numpy.polynomial import legendre

from mpirecon.arrays import Array
from mpirecon.physics.grid import Grid

NODE_DISTANCE = 0.85e-3  # T of static field, on average; about H_sat of a core of 27 nm
OUT_OF_PLANE_FACTOR = 2  # times as far apart across an imaged plane, where no signal oscillates
MAX_LAYERS = 16  # nodes across a thick plane or a sample, which bounds the time


def node_distances(grid: Grid) -> Array:
    """Return the spacing of the nodes along each axis, (3,) T of static field."""
    return NODE_DISTANCE * np.where(np.isin(range(3), grid.axes), 1, OUT_OF_PLANE_FACTOR)


def phantom_nodes(image: Array, grid: Grid, distance: Array) -> tuple[Array, Array]:
    """Compute nodes (N, 3) m and their amounts (N,) for concentrations `image` (nx, ny, nz).

    They are about `distance` (3,) m apart, and an amount can be negative.
    """
    if not image.any():
        return np.zeros((0, 3)), np.zeros(0)
    weights, coordinates = image * grid.voxel_volume, []
    for axis, filled in enumerate(np.nonzero(image)):
        span = slice(filled.min(), filled.max() + 1)
        voxels = grid.coordinates(axis)[span]
        nodes, basis = _interpolation(voxels, distance[axis])
        weights = np.tensordot(weights[span], basis, (0, 0))
        coordinates.append(nodes)
    points = np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1)
    return points[weights != 0], weights[weights != 0]


def thickened(points: Array, amounts: Array, depths: Array, distance: Array) -> tuple[Array, Array]:
    """Spread each of the `amounts` evenly over `depths` (3,) m about its point."""
    for axis in np.flatnonzero(depths):
        count = np.ceil(depths[axis] / distance[axis])
        nodes, weights = legendre.leggauss(int(np.clip(count, 2, MAX_LAYERS)))
        offsets = np.outer(nodes, np.eye(3)[axis]) * depths[axis] / 2
        points = (points[:, None] + offsets).reshape(-1, 3)
        amounts = np.outer(amounts, weights / 2).ravel()
    return points, amounts


def _interpolation(voxels: Array, distance: float) -> tuple[Array, Array]:
    """Return nodes (M,) m, and their Lagrange polynomials (N, M) at `voxels` (N,) m."""
    middle, half = (voxels[0] + voxels[-1]) / 2, np.ptp(voxels) / 2
    count = int(np.ceil(2 * half / distance)) + 2
    if count >= len(voxels):
        return voxels, np.eye(len(voxels))
    nodes, weights = legendre.leggauss(count)
    projection = legendre.legvander(nodes, count - 1) * weights[:, None] * (np.arange(count) + 0.5)
    basis = legendre.legvander((voxels - middle) / half, count - 1) @ projection.T
    return middle + half * nodes, basis
