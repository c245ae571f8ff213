"""The image as the report's script reads it, cut down to a size that a page can carry."""

import base64
import zlib
from typing import Any

import numpy as np
from scipy import ndimage

from mpirecon.arrays import Array
from mpirecon.data.anatomy import Anatomy
from mpirecon.data.image import Image
from mpirecon.data.readable_unit import readable_unit
from mpirecon.figures.colours import Scale
from mpirecon.figures.panels import grey_values
from mpirecon.figures.planes import centre_of_mass
from mpirecon.numerics.resampling import resampled
from mpirecon.physics.grid import Grid

MAX_VALUES, MAX_FRAMES = 1_500_000, 200  # two bytes each
LEVELS = 2**16 - 1


def shown_grid(image: Image) -> Grid:
    """The image's grid, coarsened if a few frames alone would be too many values."""
    grid = image.grid
    excess = grid.voxels * len(image.names) * min(image.frames.count, 8) / MAX_VALUES
    if excess <= 1:
        return grid
    size = np.maximum(grid.size // excess ** (1 / len(grid.axes)), 1).astype(int)
    return Grid(size, grid.fov, grid.centre, grid.axes)


def shown_frames(image: Image, strongest: int) -> Array:
    """The indices of evenly spaced frames, and of the `strongest`."""
    fitting = MAX_VALUES // (shown_grid(image).voxels * len(image.names))
    count = min(image.frames.count, MAX_FRAMES, max(fitting, 1))
    picks = np.linspace(0, image.frames.count - 1, count).round().astype(int)
    picks[abs(picks - strongest).argmin()] = strongest
    return picks


def viewer_data(
    image: Image, scales: list[Scale], picks: Array, strongest: int, anatomy: Anatomy | None
) -> dict[str, Any]:
    """Pack the viewer's data: lengths in mm, and `values` (frames, x, y, z, T) in LEVELS steps."""
    grid = shown_grid(image)
    stacks = np.array([_on(grid, image.stacks.read(n, n + 1)[0], image.grid) for n in picks])
    low, high = np.array([scale.limits for scale in scales]).T
    first = int(np.flatnonzero(picks == strongest)[0])
    shares = (stacks - low) / (high - low)
    brightest = np.unravel_index(shares[first].max(axis=-1).argmax(), grid.size)
    start = centre_of_mass(stacks[first]) if len(grid.axes) == 3 else brightest
    return {
        "size": grid.size.tolist(),
        "corner": (grid.box[0] * 1e3).tolist(),
        "fov": (grid.fov * 1e3).tolist(),
        "unit": readable_unit(image.unit),
        "tracers": [
            {"name": name, "limits": scale.limits, "colours": scale.table.ravel().tolist()}
            for name, scale in zip(image.names, scales, strict=True)
        ],
        "frames": (picks + 1).tolist(),
        "times": image.timing.times[picks].tolist() if image.timing.interval else None,
        "start": {"frame": first, "voxel": [*map(int, start)]},
        "levels": LEVELS,
        "values": _packed((shares.clip(0, 1) * LEVELS).round().astype("<u2")),
        "anatomy": _underlay(anatomy, grid) if anatomy else None,
    }


def _on(grid: Grid, stack: Array, own: Grid) -> Array:
    if grid is own:
        return stack
    smooth = ndimage.uniform_filter(stack, [*np.round(own.size / grid.size).astype(int), 1])
    return np.stack([resampled(volume, own, grid) for volume in np.moveaxis(smooth, 3, 0)], axis=3)


def _underlay(anatomy: Anatomy, grid: Grid) -> dict[str, Any] | None:
    """Pack the anatomy as grey values. None if it lies elsewhere."""
    greys = 255 * grey_values(anatomy, grid)
    values = _packed(np.nan_to_num(greys).round().astype(np.uint8))
    return None if np.isnan(greys).all() else {"size": greys.shape, "values": values}


def _packed(values: Array) -> str:
    return base64.b64encode(zlib.compress(values.tobytes(), 1)).decode()
