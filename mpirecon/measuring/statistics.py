"""The amount, position and width of the tracer in regions. Units are SI, or the image's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.amount import Amount
from mpirecon.data.image import Image
from mpirecon.measuring.counting import count
from mpirecon.measuring.regions import Region
from mpirecon.measuring.segmentation import find_regions
from mpirecon.physics.grid import Grid


@dataclass(frozen=True, eq=False)
class Measured:
    """One tracer in one region. Of a series, all but `amount` describe the mean frame.

    centre, fwhm: (3,) m; NaN where the region holds nothing positive.
    """

    region: Region
    amount: Amount
    peak: float
    centre: Array
    fwhm: Array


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
    found = find_regions(image, brightest) if given is None else given
    regions = [Region.of("total", np.ones(grid.size)), *found]
    total, *parts = (
        Measured(region, amount, *_peak_centre_fwhm(mean, region, grid))
        for region, amount in zip(regions, count(image, regions), strict=True)
    )
    return TracerMeasured(image.names[0], total, parts, brightest)


def _peak_centre_fwhm(volume: Array, region: Region, grid: Grid) -> tuple[float, Array, Array]:
    values = volume.ravel()[region.voxels]
    indices = np.array(np.unravel_index(region.voxels, volume.shape))
    if values.max() <= 0:
        return float(values.max()), np.full(3, np.nan), np.full(3, np.nan)
    middle = np.average(indices, axis=1, weights=values.clip(0) * region.shares)
    widths = np.zeros(3)
    for axis, along in enumerate(indices):
        profile = np.full(grid.size[axis], np.nan)  # the maximum projection onto this axis
        np.fmax.at(profile, along, values)
        widths[axis] = len(profile) - _margin(profile) - _margin(profile[::-1])
    return float(values.max()), grid.box[0] + (middle + 0.5) * grid.spacing, widths * grid.spacing


def _margin(profile: Array) -> float:
    """Measure the voxels from the profile's outer edge to where it first reaches half its peak."""
    half = np.nanmax(profile) / 2
    first = int(np.argmax(profile > half))
    if first == 0 or np.isnan(profile[first - 1]):
        return first
    return float(first + 0.5 - (profile[first] - half) / (profile[first] - profile[first - 1]))
