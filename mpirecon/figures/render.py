"""Making matplotlib figures without pyplot's global state, and turning them into bytes."""

import io
import threading
import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from mpirecon.arrays import Array
from mpirecon.data.image import Image
from mpirecon.figures.planes import plane_axes, projection
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES
from mpirecon.text import shortened

COLOURS = "inferno"
SIGNED_COLOURS = "RdBu_r"
_DRAWING = threading.Lock()  # matplotlib shares its fonts between threads


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), dpi=110, layout="constrained")


def to_bytes(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format=kind, dpi=figure.dpi)
    return buffer.getvalue()


def literal(text: str, longest: int = 70) -> str:
    """Make text from a file safe to draw: no formulas, no control characters, not too long."""
    return shortened(text, longest).replace("$", r"\$")


def show_plane(
    panel: Axes, plane: Array, grid: Grid, axes: tuple[int, int], labels: bool = True, **style: Any
) -> AxesImage:
    """Draw `plane`, indexed by `axes`, the first to the right and the second upwards, in mm."""
    style.setdefault("cmap", COLOURS)
    extent = tuple(grid.box[:, list(axes)].T.ravel() * 1e3)
    shown = panel.imshow(plane.T, origin="lower", extent=extent, interpolation="nearest", **style)
    if labels:
        panel.set(xlabel=f"{AXIS_NAMES[axes[0]]} (mm)", ylabel=f"{AXIS_NAMES[axes[1]]} (mm)")
    else:
        panel.set(xticks=[], yticks=[])
    return shown


def show_image(panel: Axes, image: Image) -> None:
    """Draw one frame of one tracer, with its unit, and its verdict unless that is good."""
    grid, volume, axes = image.grid, image.frames.read(0, 1)[0], plane_axes(image.grid)
    label = f"concentration ({literal(image.unit, 30)})"
    if len(grid.axes) == 1:
        panel.step(grid.coordinates(grid.axes[0]) * 1e3, volume.ravel(), where="mid")
        panel.set(xlabel=f"{AXIS_NAMES[grid.axes[0]]} (mm)", ylabel=label)
    else:
        shown = show_plane(panel, projection(volume, axes), grid, axes, **value_range(volume))
        panel.figure.colorbar(shown, ax=panel, label=label)
    if image.verdict and image.verdict.level != "good":
        panel.set_title(f"Verdict: {image.verdict.level}")


def value_range(values: Array) -> dict[str, Any]:
    """Colour limits that include 0."""
    return {
        "vmin": min(float(np.min(values)), 0),
        "vmax": max(float(np.max(values)), 1e-30),
        "cmap": COLOURS,
    }


def signed_range(values: Array) -> dict[str, Any]:
    limit = max(float(np.max(np.abs(values))), 1e-30)
    return {"vmin": -limit, "vmax": limit, "cmap": SIGNED_COLOURS}
