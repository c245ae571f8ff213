"""When a deconvolution is solved directly, and its cached factorisation."""

from collections.abc import Callable, Sequence

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.errors import ParameterError
from mpirecon.numerics.low_rank import factorise
from mpirecon.numerics.operator import Operator
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence

RANK_PER_WIDTH = 1.5  # singular vectors that matter, per kernel width and axis
DIRECT_BY_DEFAULT = 2**26  # entries of the factors, as estimated
DIRECT_AT_MOST = 2**28


def choose_solver(
    wanted: str, sequence: ScanSequence, grid: Grid, saturation_field: float, rows: int
) -> str:
    widths = (grid.fov / sequence.kernel_width(saturation_field))[list(grid.axes)]
    rank = min(float((RANK_PER_WIDTH * widths + 4).prod()), grid.voxels, rows)
    entries = rank * (grid.voxels + rows)
    if wanted == "auto":
        return "direct" if entries <= DIRECT_BY_DEFAULT and len(grid.axes) < 3 else "cg"
    if wanted == "direct" and entries > DIRECT_AT_MOST:
        problem = f"the direct solver would need about {entries * 24e-9:.0f} GB here; use cg"
        raise ParameterError("deconvolve.solver", problem)
    return wanted


def cached_factors(
    key: Sequence[object], operator: Callable[[], Operator], tolerance: float, context: Context
) -> dict[str, Array]:
    """`key` must hold all that the operator depends on."""

    def compute() -> dict[str, Array]:
        def report(share: float) -> None:
            context.progress("Factorising the model", min(int(100 * max(share, 0)), 99), 100)

        factors = factorise(operator(), tolerance, report)
        context.progress("Factorising the model", 100, 100)
        return factors

    return context.cache([*key, tolerance], compute)
