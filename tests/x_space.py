"""X-space images of known objects, from the closed form of the trace kernel."""

import numpy as np
from scipy import ndimage, signal

from mpirecon.physics.grid import Grid


def grid_of(voxels, side, dimensions):
    size = np.where(np.arange(3) < dimensions, voxels, 1)
    return Grid(size, np.where(size > 1, side, 1e-3), np.zeros(3), tuple(range(dimensions)))


def blurred(truth, grid, width, loss="constant", noise=0.01, correlation=0, seed=0):
    """Blur (nx, ny, nz), lose a baseline, and add `noise` times the peak.

    A point in the middle keeps its sum before the loss, which is a "constant", the mean of all
    "lines" along x, or all that is "smooth".
    """
    lags = np.meshgrid(
        *[np.arange(1 - n, n) * d for n, d in zip(grid.size, grid.spacing, strict=True)],
        indexing="ij",
    )
    z = np.linalg.norm(lags, axis=0).clip(1e-3 * width, 300 * width) / width
    kernel = 1 / z**2 - 1 / np.sinh(z) ** 2 + (len(grid.axes) - 1) * (1 / np.tanh(z) - 1 / z) / z
    kernel /= kernel[tuple(slice(n // 2, n // 2 + n) for n in grid.size)].sum()
    image = signal.fftconvolve(truth, kernel, "same")
    image -= {
        "none": 0,
        "constant": image.mean(),
        "lines": image.mean(axis=0),
        "smooth": ndimage.gaussian_filter(image, grid.size / 4),
    }[loss]
    errors = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=grid.size), correlation
    )
    return image + errors * noise * image.max() / errors.std()


def balls(grid, *balls_mm):
    """Each ball is its centre, its radius, and the sum of its values."""
    distances = [np.linalg.norm(grid.points() * 1e3 - centre, axis=1) for centre, _, _ in balls_mm]
    inside = [d <= radius for d, (_, radius, _) in zip(distances, balls_mm, strict=True)]
    return sum(x * ball[2] / x.sum() for x, ball in zip(inside, balls_mm, strict=True)).reshape(
        grid.size
    )
