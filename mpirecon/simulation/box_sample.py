"""A small box full of tracer, as is used for calibration."""

from functools import reduce

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.axes import per_axis
from mpirecon.physics.grid import Grid
from mpirecon.simulation.quadrature import thickened

FLAT_EDGES, THICK_EDGES = (2e-3,), (2e-3, 2e-3, 1e-3)  # m: the default samples
NODE_DISTANCE = 0.6e-3  # T of static field between quadrature nodes; below H_sat of a core of 27 nm


class BoxSample:
    """A box of uniform concentration, with the `edges` in m.

    With fewer than three, it is flat, and as thick as a voxel, along axes that are not imaged.
    size: (3,) m. solid: (3,) bool; along the other axes all tracer lies in the middle.
    """

    def __init__(self, edges: tuple[float, ...], grid: Grid) -> None:
        axes = (0, 1, 2) if len(edges) == 3 else grid.axes
        self.size, self.solid = grid.spacing, np.isin(range(3), axes)
        self.size[self.solid] = per_axis(edges, axes, "simulate.sample_size")

    def nodes(self, distance: Array) -> tuple[Array, Array]:
        """Return Gauss-Legendre nodes (N, 3) m about the centre, and their volumes (N,) m³.

        They are about `distance` (3,) m apart.
        """
        volume = np.array([self.size.prod()])
        return thickened(np.zeros((1, 3)), volume, self.size * self.solid, distance)

    def image(self, centre: Array, grid: Grid) -> Array:
        """Return each voxel's filled share (nx, ny, nz), summed along axes not imaged."""
        parts = []
        for axis, size in enumerate(self.size):
            edges = grid.box[0, axis] + np.arange(grid.size[axis] + 1) * grid.spacing[axis]
            edges -= centre[axis]
            inside = np.diff(edges.clip(-size / 2, size / 2)) if axis in grid.axes else [size]
            parts.append(inside / grid.spacing[axis])
        return reduce(np.multiply.outer, parts)
