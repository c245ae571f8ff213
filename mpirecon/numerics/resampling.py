"""Images from one grid on another."""

from scipy import ndimage

from mpirecon.arrays import Array
from mpirecon.physics.grid import Grid


def resampled(volume: Array, grid: Grid, onto: Grid) -> Array:
    """(nx, ny, nz) interpolated linearly at the voxel centres of `onto`; 0 outside `grid`."""
    places = (onto.points() - grid.box[0]) / grid.spacing - 0.5
    inside = ((places >= -0.5 - 1e-6) & (places <= grid.size - 0.5 + 1e-6)).all(axis=1)
    values = ndimage.map_coordinates(
        volume.astype(float), places.round(9).T, order=1, mode="nearest"
    )
    return (values * inside).reshape(onto.size)
