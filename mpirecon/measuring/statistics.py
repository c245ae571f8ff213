"""The amount, position and width of the tracer in regions. Units are SI, or the image's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpirecon.arrays import Array
from mpirecon.data.image import Image
from mpirecon.measuring.amounts import voxel_litres
from mpirecon.measuring.regions import Region
from mpirecon.measuring.segmentation import find_regions
from mpirecon.physics.grid import Grid


@dataclass(frozen=True, eq=False)
class Measured:
    """One tracer in one region. Of a series, all but `curve` describe the mean frame.

    curve: (F,) the amount in each frame. deviation: that of one frame's amount; None if unknown.
    centre, fwhm: (3,) m; NaN where the region holds nothing positive.
    """

    region: Region
    curve: Array
    deviation: float | None
    peak: float
    centre: Array
    fwhm: Array

    @property
    def amount(self) -> float:
        return float(self.curve.mean())


@dataclass(frozen=True, eq=False)
class TracerMeasured:
    """One tracer's measurements.

    `brightest` (nx, ny, nz) is each voxel's maximum over the frames.
    """

    name: str
    total: Measured
    regions: list[Measured]
    brightest: Array


def measure(image: Image, given: Sequence[Region] | None = None) -> list[TracerMeasured]:
    """Measure each tracer in the `given` regions, or else in those found in its own image."""
    return [_measure_tracer(tracer, given) for tracer in image.each_tracer()]


def _measure_tracer(image: Image, given: Sequence[Region] | None) -> TracerMeasured:
    grid = image.grid
    mean, brightest = np.zeros(grid.size), np.full(grid.size, -np.inf)
    for chunk in image.frames.chunks():
        mean += chunk.sum(axis=0, dtype=float) / image.frames.count
        brightest = np.maximum(brightest, chunk.max(axis=0))
    found = find_regions(brightest, image.noise_samples) if given is None else given
    regions = [Region.of("total", np.ones(grid.size)), *found]
    summing = sparse.csr_array(
        (
            np.concatenate([region.shares for region in regions]) * voxel_litres(grid),
            np.concatenate([region.voxels for region in regions]),
            np.cumsum([0, *(len(region.voxels) for region in regions)]),
        ),
        shape=(len(regions), grid.voxels),
    )

    def amounts(frames: Array) -> Array:
        return summing @ frames.reshape(len(frames), -1).T

    curves = np.hstack([amounts(chunk) for chunk in image.frames.chunks()])
    deviations = [None] * len(regions)
    if image.noise_samples is not None:
        deviations = np.sqrt(np.mean(amounts(image.noise_samples) ** 2, axis=1)).tolist()
    total, *parts = (
        Measured(region, curve, deviation, *_peak_centre_fwhm(mean, region, grid))
        for region, curve, deviation in zip(regions, curves, deviations, strict=True)
    )
    return TracerMeasured(image.names[0], total, parts, brightest)


def _peak_centre_fwhm(volume: Array, region: Region, grid: Grid) -> tuple[float, Array, Array]:
    values = volume.ravel()[region.voxels]
    indices = np.array(np.unravel_index(region.voxels, volume.shape))
    if values.max() <= 0:
        return float(values.max()), np.full(3, np.nan), np.full(3, np.nan)
    middle = np.average(indices, axis=1, weights=values.clip(0) * region.shares)
    top, widths = indices[:, values.argmax()], np.zeros(3)
    for axis in range(3):
        on_line = np.delete(indices == top[:, None], axis, axis=0).all(axis=0)
        profile = np.full(grid.size[axis], np.nan)
        profile[indices[axis, on_line]] = values[on_line]
        widths[axis] = _half_width(profile[top[axis] :]) + _half_width(profile[top[axis] :: -1])
    return float(values.max()), grid.box[0] + (middle + 0.5) * grid.spacing, widths * grid.spacing


def _half_width(profile: Array) -> float:
    """Measure the voxels from the peak at index 0 to half its height, or to the first NaN."""
    profile, half = np.r_[profile, np.nan], profile[0] / 2
    end = int(np.argmin(profile > half))
    if np.isnan(profile[end]):
        return end - 0.5
    return float(end - (half - profile[end]) / (profile[end - 1] - profile[end]))
