"""What became of one reconstruction: its PSNR, its verdict and its amount."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize

import mpirecon
from mpirecon import Reconstruction
from mpirecon.arrays import Array
from mpirecon.commands.simulate import truth_path
from mpirecon.measuring.amounts import IRON_CONCENTRATION
from tools.quality.commands import REFUSED, Run

MOST_STRETCH, MOST_SHIFT = 0.3, 3e-3  # a share, and m: what aligning may do along each axis


@dataclass(frozen=True)
class Outcome:
    """verdict: the image's, or `refused` or `crashed`, which score as an empty image does.

    error, deviation: of the total and as stated for it, over the true total; None unless the image
    is in the truth's unit.
    """

    psnr: float
    aligned_psnr: float
    verdict: str
    error: float | None = None
    deviation: float | None = None


def outcome(run: Run, image: Path, scan: Path, is_moment: bool = False) -> Outcome:
    """`is_moment`: whether the image has the unit of the simulated moment."""
    truth = mpirecon.load(truth_path(scan))
    if run.status:
        floor = psnr(0 * truth.data[0], truth.data[0])
        return Outcome(floor, floor, "refused" if run.status == REFUSED else "crashed")
    found = mpirecon.load(image)
    scores = psnr(on_grid_of(found, truth), truth.data[0]), aligned_psnr(found, truth)
    if found.unit != IRON_CONCENTRATION and not is_moment:
        return Outcome(*scores, str(found.verdict))
    amounts = found.measure(spheres=[(0, 0, 0, 5e-3)])  # any region, so that none is searched for
    error = found.total / truth.total - 1
    deviation = (amounts["total_sd"] or 0) / amounts["total"] * (1 + error)
    return Outcome(*scores, str(found.verdict), error, deviation)


def psnr(image: Array, truth: Array) -> float:
    """At the best scale that is not negative, as `mpirecon compare` gives it."""
    scale = max(float(np.vdot(image, truth)), 0) / max(float(np.vdot(image, image)), 1e-300)
    return float(-10 * np.log10(np.mean((scale * image - truth) ** 2) / truth.max() ** 2 + 1e-30))


def on_grid_of(
    image: Reconstruction, truth: Reconstruction, moves: Array | tuple[float, ...] = (0, 0, 0, 0)
) -> Array:
    """The first plane, (nx, ny, 1). `moves` are stretches and shifts in x and y, over the most."""
    plane, indices = image.data[0, :, :, 0].astype(float), []
    for axis, size in enumerate(truth.data.shape[1:3]):
        places = ((np.arange(size) + 0.5) / size - 0.5) * truth.fov[axis] + truth.center[axis]
        places = places * (1 + MOST_STRETCH * moves[axis]) + MOST_SHIFT * moves[2 + axis]
        indices.append((places - image.center[axis]) / image.fov[axis] + 0.5)
    x, y = np.meshgrid(*indices, indexing="ij")
    at = [x * plane.shape[0] - 0.5, y * plane.shape[1] - 0.5]
    inside = (abs(x - 0.5) <= 0.5) & (abs(y - 0.5) <= 0.5)
    return (ndimage.map_coordinates(plane, at, order=1, mode="nearest") * inside)[..., None]


def aligned_psnr(image: Reconstruction, truth: Reconstruction) -> float:
    """After the best stretch and shift along each axis, which no scan of an object can tell."""
    best = optimize.minimize(
        lambda moves: -psnr(on_grid_of(image, truth, moves), truth.data[0]),
        np.zeros(4),
        method="Nelder-Mead",
        bounds=[(-1, 1)] * 4,
        options={"initial_simplex": 0.15 * np.eye(5, 4, -1), "xatol": 2e-3, "fatol": 5e-3},
    )
    return -float(best.fun)
