"""Choose between a direct and an iterative data step, by the size of the factors."""

from mpirecon.arrays import Array
from mpirecon.errors import ParameterError
from mpirecon.physics.grid import Grid

RANK_PER_WIDTH, LEAST_RANK = 1.5, 4  # singular vectors that matter along an axis, by kernel widths
DIRECT_BY_DEFAULT = 2**26  # entries of the factors, as estimated: about 1.6 GB while factorising
DIRECT_AT_MOST = 2**28  # entries, if `direct` is asked for: about 6 GB


def choose_solver(wanted: str, grid: Grid, kernel_width: Array, rows: int) -> str:
    """Return "direct" or "cg", for an operator with that many real rows."""
    widths = (grid.fov / kernel_width)[list(grid.axes)]
    rank = min(float((RANK_PER_WIDTH * widths + LEAST_RANK).prod()), grid.voxels, rows)
    entries = rank * (grid.voxels + rows)
    if wanted == "auto":
        return "direct" if entries <= DIRECT_BY_DEFAULT and len(grid.axes) < 3 else "cg"
    if wanted == "direct" and entries > DIRECT_AT_MOST:
        raise ParameterError("deconvolve.solver", "direct would need over 6 GB here; use cg")
    return wanted
