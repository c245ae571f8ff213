"""Images from one grid on another."""

import numpy as np
from scipy import ndimage, special

from mpirecon.arrays import Array
from mpirecon.numerics.operator import along_axes, per_frame
from mpirecon.physics.grid import Grid


def resampled(volume: Array, grid: Grid, onto: Grid) -> Array:
    """(nx, ny, nz) interpolated linearly at the voxel centres of `onto`; 0 outside `grid`."""
    places = (onto.points() - grid.box[0]) / grid.spacing - 0.5
    inside = ((places >= -0.5 - 1e-6) & (places <= grid.size - 0.5 + 1e-6)).all(axis=1)
    values = ndimage.map_coordinates(
        volume.astype(float), places.round(9).T, order=1, mode="nearest"
    )
    return (values * inside).reshape(onto.size)


def transferred(images: Array, grid: Grid, onto: Grid) -> Array:
    """Images (F, *grid.shape) on `onto`, which lies within `grid`.

    Part of the same lattice is cut out. Any other is read from cubic splines, which are kept from
    undershooting an image that is nowhere negative.
    """
    if np.allclose(grid.spacing, onto.spacing, 1e-9, 0):
        return images[(slice(None), *grid.window(onto))]
    matrices = []
    for axis in grid.axes:
        places = (onto.coordinates(axis) - grid.box[0, axis]) / grid.spacing[axis] - 0.5
        units = np.eye(grid.size[axis])
        columns = [ndimage.map_coordinates(unit, [places], mode="reflect") for unit in units]
        matrices.append(np.transpose(columns))
    result = along_axes(matrices, images)
    signed = images.reshape(len(images), -1).min(axis=1) < 0
    return np.where(per_frame(signed, result), result, result.clip(0))


def spreading(cells: Grid, onto: Grid, axis: int, blur: float = 0.0) -> Array:
    """(voxels, cells) along `axis`: the share of each cell that lies in each voxel of `onto`.

    With `blur` a cell is a Gaussian of that deviation, in cells, and all of it lands in `onto`.
    """
    edges = onto.box[0, axis] + np.arange(onto.size[axis] + 1) * onto.spacing[axis]
    places = (edges[:, None] - cells.coordinates(axis)) / cells.spacing[axis]
    if not blur:
        return np.diff(places.clip(-0.5, 0.5), axis=0)
    shares = np.diff(special.ndtr(places / blur), axis=0).round(5)
    return (shares / shares.sum(axis=0)).astype(np.float32)


def coarse_grid(box: Array, spacing: Array, axes: tuple[int, ...], most: int) -> Grid:
    """The grid over `box` (2, 3) m, with `spacing` (3,) m or wider, to keep to `most` voxels."""
    while (grid := Grid.over(box, spacing, axes)).voxels > most:
        spacing = spacing * 1.05
    return grid
