"""Amounts and detection limits from the condensed scan that an image carries."""

from collections.abc import Sequence

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.amount import LIMIT, Amount
from mpirecon.data.condensed_scan import CondensedScan
from mpirecon.data.image import Image
from mpirecon.measuring.amounts import shown_unit
from mpirecon.measuring.estimator import Estimator
from mpirecon.measuring.regions import Region
from mpirecon.numerics.operator import along_axes
from mpirecon.numerics.resampling import spreading


def detection_limits(image: Image, estimator: Estimator) -> Array:
    """(nx, ny, nz): of one more small source in each voxel, for the least visible tracer."""
    scan = estimator.scan
    deviations = estimator.point_deviations.reshape(scan.shape)[_tracers(image, scan)]
    nearest = [spreading(scan.lattice, image.grid, axis).argmax(axis=1) for axis in range(3)]
    return LIMIT * deviations.max(axis=0)[np.ix_(*nearest)]


def estimated(
    image: Image, scan: CondensedScan, regions: Sequence[Region], factors: Array
) -> list[Amount]:
    estimator, of_tracers = Estimator.of(scan), np.zeros(len(scan.names))
    of_tracers[_tracers(image, scan)] = factors
    covering = [spreading(scan.lattice, image.grid, axis).T for axis in range(3)]
    cells = (along_axes(covering, region.on(image.grid)[None]) for region in regions)
    each = [estimator.weights(np.outer(of_tracers, shares).ravel()) for shares in cells]
    weights = np.reshape([one.values for one in each], (len(each), len(scan.noise)))
    parts = [np.c_[data @ weights.T, np.vecdot(data, data)] for data in scan.data.chunks()]
    *curves, energies = np.concatenate(parts).T
    # The model's error and the leakage grow with a frame's signal.
    strengths = ((energies - scan.noise.sum()) / scan.strength).clip(0)
    strengths = np.where(scan.strength > 2 * scan.noise.sum(), strengths, 1)
    amounts = []
    for curve, (values, variance, own_error) in zip(curves, each, strict=True):
        rest = max(variance - (noise := values**2 @ scan.noise), 0) * strengths
        mean = float(np.sqrt(noise / len(curve) + rest.mean()))
        amounts.append(Amount(curve, np.sqrt(noise + rest), mean, scan.scale_deviation, own_error))
    return amounts


def _tracers(image: Image, scan: CondensedScan) -> slice | list[int]:
    """Those of the scan that the image shows."""
    is_whole = len(image.names) == len(scan.names)
    return slice(None) if is_whole else [scan.names.index(name) for name in image.names]


def describe_limit(image: Image, estimator: Estimator) -> str:
    """Format the median of the image's `detection_limits`, as in "0.05 µg of iron"."""
    factor, unit = shown_unit(image)
    return f"{np.median(detection_limits(image, estimator)) * factor:.2g} {unit}"
