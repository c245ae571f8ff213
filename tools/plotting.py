"""What the tools' matplotlib figures share."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpirecon.arrays import Array
from mpirecon.figures.colours import Scale
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES
from mpirecon.text import shortened


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), dpi=110, layout="constrained")


def literal(text: str, longest: int) -> str:
    """Make text from a file safe to draw: no formulas, no control characters, not too long."""
    return shortened(text, longest).replace("$", r"\$")


def show_plane(
    panel: Axes, plane: Array, grid: Grid, axes: tuple[int, int], labels: bool = True
) -> None:
    """Draw `plane`, indexed by `axes`, the first to the right and the second upwards, in mm."""
    extent, (low, high) = tuple(grid.box[:, list(axes)].T.ravel() * 1e3), Scale.of(plane).limits
    panel.imshow(
        plane.T,
        "inferno",
        origin="lower",
        extent=extent,
        interpolation="nearest",
        vmin=low,
        vmax=high,
    )
    if labels:
        panel.set(xlabel=f"{AXIS_NAMES[axes[0]]} (mm)", ylabel=f"{AXIS_NAMES[axes[1]]} (mm)")
    else:
        panel.set(xticks=[], yticks=[])
