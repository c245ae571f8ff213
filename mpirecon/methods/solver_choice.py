"""When a data step is solved directly."""

from mpirecon.arrays import Array
from mpirecon.errors import ParameterError
from mpirecon.physics.grid import Grid

RANK_PER_WIDTH = 1.5  # singular vectors that matter, per kernel width and axis
DIRECT_BY_DEFAULT = 2**26  # entries of the factors, as estimated
DIRECT_AT_MOST = 2**28


def choose_solver(wanted: str, grid: Grid, kernel_width: Array, rows: int) -> str:
    """ "direct" or "cg", for an operator with that many real rows."""
    widths = (grid.fov / kernel_width)[list(grid.axes)]
    rank = min(float((RANK_PER_WIDTH * widths + 4).prod()), grid.voxels, rows)
    entries = rank * (grid.voxels + rows)
    if wanted == "auto":
        return "direct" if entries <= DIRECT_BY_DEFAULT and len(grid.axes) < 3 else "cg"
    if wanted == "direct" and entries > DIRECT_AT_MOST:
        problem = f"the direct solver would need about {entries * 24e-9:.0f} GB here; use cg"
        raise ParameterError("deconvolve.solver", problem)
    return wanted
