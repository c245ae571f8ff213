"""Choose between a direct and an iterative data step, by the size of the factors."""

from mpirecon.arrays import Array
from mpirecon.errors import ParameterError
from mpirecon.physics.grid import Grid

RANK_PER_WIDTH = 1.5  # singular vectors that matter, per kernel width and axis
DIRECT_BY_DEFAULT = 2**26  # entries of the factors, as estimated: about 1.6 GB while factorising
DIRECT_AT_MOST = 2**28  # entries, if `direct` is asked for: about 6 GB


def choose_solver(wanted: str, grid: Grid, kernel_width: Array, rows: int) -> str:
    """Return "direct" or "cg", for an operator with that many real rows."""
    widths = (grid.fov / kernel_width)[list(grid.axes)]
    rank = min(float((RANK_PER_WIDTH * widths + 4).prod()), grid.voxels, rows)
    entries = rank * (grid.voxels + rows)
    if wanted == "auto":
        return "direct" if entries <= DIRECT_BY_DEFAULT and len(grid.axes) < 3 else "cg"
    if wanted == "direct" and entries > DIRECT_AT_MOST:
        problem = f"the direct solver would need about {entries * 24e-9:.0f} GB here; use cg"
        raise ParameterError("deconvolve.solver", problem)
    return wanted
