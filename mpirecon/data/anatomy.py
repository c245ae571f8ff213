"""A volume from another modality, such as an MR image or the labels drawn on one."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpirecon.arrays import Array


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A volume with its position in the scanner.

    values: (ni, nj, nk). affine: (4, 4), from those indices to scanner coordinates in m.
    """

    values: Array
    affine: Array

    def at(self, points: Array, order: int, outside: float = 0) -> Array:
        """Sample the volume at `points` (N, 3) m: nearest neighbour for `order` 0, linear for 1."""
        indices = (points - self.affine[:3, 3]) @ np.linalg.inv(self.affine[:3, :3]).T
        inside = ((indices >= -0.5) & (indices <= np.array(self.values.shape) - 0.5)).all(axis=1)
        values = ndimage.map_coordinates(self.values, indices.T, float, order, mode="nearest")
        return np.where(inside, values, outside)
