"""The sample's position in each frame of a calibration, as the header states it."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.io.formats.calibration_grid import visited_voxels
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.acquisition import FIELDS
from mpirecon.io.formats.mdf.drive import read_tesla
from mpirecon.io.formats.mdf.layout import read_calibration_size

POSITIONS, MEANDER = "calibration/positions", "calibration/isMeanderingGrid"


class StatedGrid:
    """A calibration's grid, as its header states it.

    size: (3,) voxels. fov, centre: (3,) m. axes: the fastest first. order: one of `ORDERS`.
    """

    def __init__(self, file: Reader) -> None:
        self.size, self.axes = read_calibration_size(file), file.axis_order("calibration/order")
        self.fov = file.vector("calibration/fieldOfView")
        self.centre = file.vector("calibration/fieldOfViewCenter", np.zeros(3))
        self.order = "raster"
        # A file with a permutation has been sorted into the order of the grid.
        if file.flag(MEANDER) and not file.flag("measurement/isFramePermutation"):
            is_bruker = "bruker" in file.text("scanner/manufacturer").lower()
            self.order = "meander" if is_bruker else "plane_meander"

    def positions(self, order: str = "") -> Array:
        """Return the voxel centres (O, 3) m, as they are visited in `order` or the stated one."""
        shares = (visited_voxels(self.size, order or self.order, self.axes) + 0.5) / self.size - 0.5
        return shares * self.fov + self.centre


def read_positions(file: Reader) -> Array:
    """Read the positions (O, 3) m in stored order. For a hybrid calibration, see `read_fields`."""
    return file.vectors(POSITIONS) if POSITIONS in file else StatedGrid(file).positions()


def read_fields(file: Reader) -> Array:
    """Read the static fields (O, 3) T that stand for the positions of a hybrid calibration."""
    file.require(
        FIELDS in file,
        "calibration/method",
        f"is hybrid, so static fields replace the positions, but /{FIELDS} is missing",
        "export the file again with the field of each frame in tesla",
    )
    read_tesla(file, FIELDS)
    return file.vectors(FIELDS)
