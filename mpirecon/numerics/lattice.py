"""Quintic spline interpolation of functions of position, from the nodes of a lattice."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.numerics.operator import Kronecker
from mpirecon.physics.grid import Grid

DEGREE = 5  # that of `_b_spline`
RIDGE = 1e-3  # keeps the undoing of a wide sample's blur from amplifying noise over 16 times
AVERAGING = np.polynomial.legendre.leggauss(4)  # Gauss nodes and weights for the mean over a box


@dataclass(frozen=True, eq=False)
class Lattice:
    """nodes: the rising coordinates along x, y and z, in m; they need not be evenly spaced.

    Each value is the mean over a box of `extent` (3,) m around its node. Between the nodes the
    function is a spline. It is 0 more than half a step beyond them. Along an axis with one node
    it is constant: within the extent if there is one, and else everywhere.
    """

    nodes: tuple[Array, ...]
    extent: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.nodes))

    @property
    def box(self) -> Array:
        """Where the function is known, (2, 3) m."""
        ends = [
            1.5 * x[[0, -1]] - 0.5 * x[[1, -2]]
            if len(x) > 1
            else x + np.array([-0.5, 0.5]) * (extent or np.inf)
            for x, extent in zip(self.nodes, self.extent, strict=True)
        ]
        return np.array(ends).T

    def points(self) -> Array:
        """(N, 3) m, with z fastest."""
        return np.stack(np.meshgrid(*self.nodes, indexing="ij"), axis=-1).reshape(-1, 3)

    def shifted(self, shift: Array) -> "Lattice":
        return replace(self, nodes=tuple(x + s for x, s in zip(self.nodes, shift, strict=True)))

    def weights(self, points: Array) -> Array:
        """(M, N): the function at `points` (M, 3) is this times its values."""
        x, y, z = (self.along(axis, points[:, axis]) for axis in range(3))
        return np.einsum("mx,my,mz->mxyz", x, y, z).reshape(len(points), -1)

    def gathering(self, grid: Grid, dtype: type) -> Kronecker:
        """From an image to the amounts (N,) whose product with the values is ∫ image·function."""
        matrices = self.gathering_matrices(grid)
        return Kronecker([matrix.astype(dtype) for matrix in matrices], grid.shape)

    def gathering_matrices(self, grid: Grid) -> list[Array]:
        """Its factors (nodes, voxels) along x, y and z."""
        widths = np.where(np.isin(range(3), grid.axes), grid.spacing, 0)
        matrices = [self.along(a, grid.coordinates(a), widths[a]).T for a in range(3)]
        return [matrices[0] * grid.voxel_volume, *matrices[1:]]

    def along(self, axis: int, centres: Array, width: float = 0) -> Array:
        """From the values along `axis` to means over intervals of `width`: (centres, nodes)."""
        nodes, (low, high) = self.nodes[axis], self.box[:, axis]
        known = (centres >= low - 1e-9) & (centres <= high + 1e-9)
        if len(nodes) == 1:
            return known[:, None].astype(float)
        sampled = _spline_means(nodes, nodes, self.extent[axis])
        left, strengths, right = linalg.svd(sampled)
        ridge = RIDGE if self.extent[axis] else 0
        coefficients = right.T * (strengths * (1 + ridge) / (strengths**2 + ridge)) @ left.T
        return _spline_means(nodes, centres, width) @ coefficients * known[:, None]


def _spline_means(nodes: Array, centres: Array, width: float) -> Array:
    """The means (centres, nodes) of B-splines in the nodes' index, mirrored at the lattice's edge.

    The index is a smooth function of the place only if the steps change gradually.
    """
    places = centres[:, None] + width / 2 * AVERAGING[0]
    steps = np.gradient(nodes)
    cell = np.clip(np.searchsorted(nodes, places) - 1, 0, len(nodes) - 2)
    gap = nodes[cell + 1] - nodes[cell]
    t = (places - nodes[cell]) / gap
    within = t.clip(0, 1)
    bend = (gap / steps[cell] - 1) * (1 - within) - (gap / steps[cell + 1] - 1) * within
    index = cell + t + within * (1 - within) * bend
    count = len(nodes)
    distance = index[..., None] - np.arange(-count, 2 * count)
    means = np.tensordot(_b_spline(distance), AVERAGING[1] / 2, (1, 0))
    before, own, after = np.split(means, 3, axis=1)
    return own + (before + after)[:, ::-1]


def _b_spline(x: Array) -> Array:
    """The centred quintic B-spline."""
    terms = zip((1, -6, 15), (3, 2, 1), strict=True)
    return np.asarray(sum(c * np.maximum(reach - abs(x), 0) ** DEGREE for c, reach in terms)) / 120
