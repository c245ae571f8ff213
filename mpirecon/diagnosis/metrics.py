"""How close an image is to a reference."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.frames import Frames
from mpirecon.numerics.resampling import resampled
from mpirecon.physics.grid import Grid

HIGHEST_PSNR = 300.0  # dB, for identical images
SSIM_WINDOW = 7


@dataclass(frozen=True)
class Scores:
    """scale: by which the image was multiplied. difference: its norm over the reference's."""

    psnr: float
    ssim: float
    scale: float
    difference: float


def score(
    image: Frames, grid: Grid, reference: Frames, reference_grid: Grid, fit_scale: bool = True
) -> Scores:
    """On the reference's grid, with its maximum as the peak and one scale ≥ 0 for all frames."""

    def pairs() -> Iterator[tuple[Array, Array]]:
        for index in range(reference.count):
            ours = resampled(image.read(index, index + 1)[0], grid, reference_grid)
            yield ours, reference.read(index, index + 1)[0].astype(float)

    sums = np.array([(np.vdot(a, b), np.vdot(a, a), np.vdot(b, b), b.max()) for a, b in pairs()])
    (cross, power, reference_power), peak = sums[:, :3].sum(axis=0), sums[:, 3].max()
    if peak <= 0:
        raise ValueError("the reference is nowhere positive, so it has no peak")
    scale = float(max(cross, 0) / max(power, 1e-300)) if fit_scale else 1.0
    parts = np.array(
        [(np.sum((scale * a - b) ** 2), _ssim(scale * a, b, peak)) for a, b in pairs()]
    )
    error = parts[:, 0].sum()
    relative = max(
        error / (reference.count * reference_grid.voxels * peak**2), 10 ** (-HIGHEST_PSNR / 10)
    )
    return Scores(
        float(-10 * np.log10(relative)),
        float(parts[:, 1].mean()),
        scale,
        float(np.sqrt(error / reference_power)),
    )


def _ssim(image: Array, reference: Array, peak: float) -> float:
    from skimage.metrics import structural_similarity  # slow to import

    thin = [axis for axis, size in enumerate(image.shape) if size < 3]
    kept = [axis for axis in range(3) if axis not in thin]
    if not kept:
        return float("nan")
    shape = (-1, *(image.shape[axis] for axis in kept))
    window = min(SSIM_WINDOW, (min(shape[1:]) - 1) | 1)
    first, second = (array.transpose(*thin, *kept).reshape(shape) for array in (image, reference))
    return float(
        structural_similarity(first, second, win_size=window, data_range=peak, channel_axis=0)
    )
