"""The grids of a reconstruction, all on one lattice."""

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.axes import per_axis
from mpirecon.config.model import Config
from mpirecon.errors import ParameterError
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence

# Voxels along a patch's longest side, by the number of image axes; fewer in 3D, to save time.
VOXELS_ACROSS = {1: 50, 2: 50, 3: 32}
RESOLVED_VOXEL = 0.33  # kernel widths: the voxel size below which the data show little more detail
MIN_COARSENING = 1.15  # factor on the voxels along an axis; a smaller gain is not worth resampling
# The bundled network knows objects that fill one patch. Those that take several are wider, and it
# fills them evenly only on voxels this much coarser.
MOSAIC_VOXEL = 1.4
FINEST_VOXEL = 1 / 12  # kernel widths: a finer default would show nothing more


def image_grid(sequence: ScanSequence, config: Config, kernel_width: Array) -> Grid:
    """Build the image's grid from `config.grid` and the trajectory. `kernel_width` is (3,) m."""
    settings, axes = config.grid, sequence.axes
    fov, centre = np.ptp(sequence.covered, axis=0), sequence.covered.mean(axis=0)
    if settings.fov != "auto":
        fov[list(axes)] = per_axis(settings.fov, axes, "grid.fov")
    if settings.center != "auto":
        centre[list(axes)] = per_axis(settings.center, axes, "grid.center")
    grid = _default_grid(sequence, centre + np.outer([-0.5, 0.5], fov), kernel_width)
    if settings.size != "auto":
        size = np.ones(3, int)
        size[list(axes)] = per_axis(settings.size, axes, "grid.size")
        if len(settings.size) > len(axes) and np.prod(settings.size) > size.prod():
            raise ParameterError(
                "grid.size", f"the scan has {len(axes)} image axes; give as many sizes"
            )
        grid = Grid(size, grid.fov, grid.centre, axes)
    apart = (grid.box[0] >= sequence.covered[1]) | (grid.box[1] <= sequence.covered[0])
    if apart[list(axes)].any():
        raise ParameterError("grid.center", "the field of view misses the trajectory; see inspect")
    unknown_grid(sequence, grid, config.deconvolve.padding)
    return grid


def _default_grid(sequence: ScanSequence, box: Array, kernel_width: Array) -> Grid:
    axes, sweep = sequence.axes, sequence.sweep
    spacing = max(
        sweep.max() / VOXELS_ACROSS[len(axes)], FINEST_VOXEL * kernel_width[list(axes)].min()
    )
    spacings = np.where(sweep > 0, min(spacing, sweep.max() / 8), sequence.plane_distance)
    return Grid.over(box, spacings, axes)


def limit_to_resolution(sequence: ScanSequence, grid: Grid, kernel_width: Array) -> Grid:
    """Coarsen `grid` over the same box if its voxels are far finer than the data resolve.

    The priors work voxel by voxel, so more voxels would only let more noise through.
    """
    default = _default_grid(sequence, grid.box, kernel_width)
    resolved = grid.fov / (RESOLVED_VOXEL * kernel_width[list(grid.axes)].max())
    coarser = MOSAIC_VOXEL if _is_flat_mosaic(sequence) else 1
    useful = np.maximum(np.ceil(default.size / coarser).astype(int), resolved.astype(int))
    if not (grid.size > MIN_COARSENING * useful).any():
        return grid
    return Grid(np.minimum(grid.size, useful), grid.fov, grid.centre, grid.axes)


def _is_flat_mosaic(sequence: ScanSequence) -> bool:
    """Whether patches side by side cover a plane that is clearly larger than one of them."""
    axes = list(sequence.axes)
    if len(axes) != 2 or not sequence.sweep[axes].all():
        return False
    return bool(
        (np.ptp(sequence.covered, axis=0)[axes] > MOSAIC_VOXEL * sequence.sweep[axes]).any()
    )


def border_fraction(sequence: ScanSequence, image: Array, grid: Grid) -> float:
    """Return the share of |image| (..., *grid.shape) in the border voxels along swept axes."""
    inner = tuple(slice(1, -1) if sequence.sweep[axis] else slice(None) for axis in grid.axes)
    return float(1 - abs(image)[..., *inner].sum() / max(abs(image).sum(), 1e-300))


def unknown_grid(sequence: ScanSequence, grid: Grid, padding_percent: float) -> Grid:
    """Build the grid that is solved for: the field of view and the trajectory's box, padded."""
    box = np.array(
        [np.minimum(grid.box, sequence.covered)[0], np.maximum(grid.box, sequence.covered)[1]]
    )
    unknown = grid.fitted_to(widened(box, padding_percent))
    if unknown.voxels > limits.GRID_VOXELS or unknown.size.max() > 4 * limits.GRID_SIDE:
        raise ParameterError(
            "grid.size",
            f"covering the trajectory takes {' x '.join(map(str, unknown.shape))} voxels, over the "
            f"limit of {limits.GRID_VOXELS}; use fewer, larger voxels",
        )
    return unknown


def widened(box: Array, percent: float) -> Array:
    """Grow a box (2, 3) m at each border by `percent` of its extent."""
    return box + np.outer([-1, 1], np.ptp(box, axis=0)) * percent / 100


def covered_mask(sequence: ScanSequence, grid: Grid) -> Array:
    """Mark the voxels of `grid` that lie in the box of some patch: bool of `grid.shape`."""
    mask = np.zeros(grid.shape, bool)
    for low, high in sequence.covered_boxes:
        along = [
            (grid.coordinates(a) >= low[a] - 1e-9) & (grid.coordinates(a) <= high[a] + 1e-9)
            for a in grid.axes
        ]
        mask[np.ix_(*along)] = True
    return mask
