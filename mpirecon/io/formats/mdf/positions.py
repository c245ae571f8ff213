"""The sample's position in each frame of a calibration, as the header states it."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.io.formats.calibration_grid import visited_voxels
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.acquisition import FIELDS, is_hybrid
from mpirecon.io.formats.mdf.drive import read_tesla
from mpirecon.io.formats.mdf.layout import read_calibration_size

POSITIONS, MEANDER = "calibration/positions", "calibration/isMeanderingGrid"


@dataclass(frozen=True, eq=False)
class StatedGrid:
    """A calibration's grid, as its header states it.

    size: (3,) voxels. fov, centre: (3,) m. axes: the fastest first. order: one of `ORDERS`.
    """

    size: Array
    fov: Array
    centre: Array
    axes: str
    order: str

    def positions(self, order: str) -> Array:
        """Return the voxel centres (O, 3) m, as they are visited in `order`."""
        shares = (visited_voxels(self.size, order, self.axes) + 0.5) / self.size - 0.5
        return shares * self.fov + self.centre


def read_grid(file: Reader) -> StatedGrid | None:
    """Read the calibration's grid. Returns None if the file lists positions or fields instead."""
    if POSITIONS in file or is_hybrid(file):
        return None
    size, axes = read_calibration_size(file), file.axis_order("calibration/order")
    order = "raster"
    # A file with a permutation has been sorted into the order of the grid.
    if file.flag(MEANDER) and not file.flag("measurement/isFramePermutation"):
        order = (
            "meander" if "bruker" in file.text("scanner/manufacturer").lower() else "plane_meander"
        )
    centre = file.vector("calibration/fieldOfViewCenter", np.zeros(3))
    return StatedGrid(size, file.vector("calibration/fieldOfView"), centre, axes, order)


def read_positions(file: Reader) -> Array:
    """Read the positions (O, 3) m in stored order. For a hybrid calibration, see `read_fields`."""
    grid = read_grid(file)
    return file.vectors(POSITIONS) if grid is None else grid.positions(grid.order)


def read_fields(file: Reader) -> Array:
    """Read the static fields (O, 3) T that stand for the positions of a hybrid calibration."""
    file.require(
        FIELDS in file,
        "calibration/method",
        f"is hybrid, so the grid is one of fields, but /{FIELDS} is missing",
        "export the file again with the field of each frame in tesla",
    )
    read_tesla(file, FIELDS)
    return file.vectors(FIELDS)
