"""The order in which a robot visits the voxels of a calibration."""

import numpy as np

from mpirecon.arrays import Array


def visited_voxels(size: Array, order: str = "xyz", meandering: bool = False) -> Array:
    """The x, y and z index at each step, (O, 3). `order` names the fastest axis first."""
    slow_to_fast = ["xyz".index(letter) for letter in reversed(order)]
    index = np.indices(size[slow_to_fast].tolist()).reshape(3, -1)
    if meandering:  # the robot turns round at the end of each line, and of each plane
        lines = index[0] * size[slow_to_fast[1]] + index[1]
        for axis, passes in ((2, lines), (1, index[0])):
            index[axis] = np.where(
                passes % 2, size[slow_to_fast[axis]] - 1 - index[axis], index[axis]
            )
    return index[np.argsort(slow_to_fast)].T
