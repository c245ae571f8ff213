"""Choose between a direct and an iterative data step, by the size of the factors."""

from mpirecon.arrays import Array
from mpirecon.errors import ParameterError
from mpirecon.physics.grid import Grid

RANK_PER_WIDTH, LEAST_RANK = 1.5, 4  # singular vectors that matter along an axis, by kernel widths
DIRECT_BY_DEFAULT = 2**26  # entries of the factors, as estimated: about 1.6 GB while factorising
DIRECT_AT_MOST = 2**28  # entries, if `direct` is asked for: about 6 GB


def choose_solver(section: str, wanted: str, direct_pays: bool, direct_fits: bool) -> str:
    """Return "direct" or "cg", for the value `wanted` of that section's `solver`."""
    if wanted == "direct" and not direct_fits:
        raise ParameterError(
            f"{section}.solver",
            "the direct solver would need too much memory for this scan and grid; use cg",
        )
    return ("direct" if direct_pays and direct_fits else "cg") if wanted == "auto" else wanted


def image_solver(wanted: str, grid: Grid, kernel_width: Array, rows: int) -> str:
    """`choose_solver` for an image on `grid`, and an operator with that many real rows."""
    widths = (grid.fov / kernel_width)[list(grid.axes)]
    rank = min(float((RANK_PER_WIDTH * widths + LEAST_RANK).prod()), grid.voxels, rows)
    entries = rank * (grid.voxels + rows)
    pays = entries <= DIRECT_BY_DEFAULT and len(grid.axes) < 3
    return choose_solver("deconvolve", wanted, pays, entries <= DIRECT_AT_MOST)
