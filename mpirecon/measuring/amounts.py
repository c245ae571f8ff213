"""Amounts of tracer: the image's values times the voxel's volume in litres."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.image import Image
from mpirecon.physics.grid import Grid
from mpirecon.text import with_deviation

IRON_CONCENTRATION = "mol(Fe)/L"
MICROGRAMS_PER_MOL = 55.845e6  # of iron


def voxel_litres(grid: Grid) -> float:
    return grid.voxel_volume * 1e3


def amount_unit(image: Image) -> str:
    return "mol" if image.unit == IRON_CONCENTRATION else f"{image.unit} * L"


def total_curves(image: Image) -> Array:
    """The amount of each tracer in each frame, (F, T), in `amount_unit`."""
    sums = [chunk.sum(axis=(1, 2, 3), dtype=float) for chunk in image.stacks.chunks()]
    return np.concatenate(sums) * voxel_litres(image.grid)


def total_amount(image: Image) -> float:
    """Of all tracers together, in `amount_unit`. Of a series, the mean over its frames."""
    return float(total_curves(image).mean(axis=0).sum())


def total_deviation(image: Image) -> float | None:
    """The standard deviation that the noise gives one frame's total; None if it is not known."""
    if (samples := image.noise_samples) is None:
        return None
    sums = samples.reshape(len(samples), -1).sum(axis=1, dtype=float)
    return float(np.sqrt(np.mean(sums**2))) * voxel_litres(image.grid)


def describe_total(image: Image) -> str:
    """Such as "2.15e-07 ± 3e-09 mol (12 µg of iron)"."""
    total, deviation = total_amount(image), total_deviation(image)
    text = f"{with_deviation(total, deviation)} {amount_unit(image)}"
    iron = f" ({total * MICROGRAMS_PER_MOL:.4g} µg of iron)"
    return text + iron if image.unit == IRON_CONCENTRATION else text
