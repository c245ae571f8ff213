"""The outlines of the data set's phantoms, and how well an image matches them.

They were read from published masks, to about a pixel. Their orientation in the scanner is not
known, so an image is scored against the mirror image that suits it best.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.path import Path as Polygon
from scipy import ndimage, optimize

from mpirecon.arrays import Array
from mpirecon.physics.grid import Grid

FOV, PIXEL, SUBPIXELS = np.array([34.0, 30.0]), 0.5, 5  # mm, mm, and along each side of a pixel
MOST_STRETCH, MOST_SHIFT = 0.2, 1.5  # a share, and mm: the scanner's gradient is 15 % off
MIRRORS = {"none": (1, 1), "x": (-1, 1), "y": (1, -1), "x and y": (-1, -1)}

Shape = Sequence[Array]
"""Polygons (corners, 2), in mm from the centre of the field of view."""


def _polygon(corners: Sequence[Sequence[float]]) -> Array:
    """From mm from the field of view's corner."""
    return np.array(corners) - FOV / 2


def _bar(left: float, right: float, low: float, high: float) -> Array:
    return _polygon([(left, low), (right, low), (right, high), (left, high)])


_ARC = [(13.5 - 6.5 * np.sin(a), 15.05 + 6.5 * np.cos(a)) for a in np.linspace(0, np.pi, 41)]
# Sources number the three resolution phantoms in opposite orders, so each may be any of them.
_TWO_BARS = {
    f"gap of {left - 14.4:.1f} mm": [_bar(11.9, 14.4, 5, 25), _bar(left, left + 2.5, 6.2, 23.8)]
    for left in (17.8, 18.9, 20.8)
}
OUTLINES: dict[str, Mapping[str, Shape]] = {
    "dot": {"dot": [_bar(22, 24, 20, 22)]},
    "icecream": {"cone": [_polygon([*_ARC, (13.6, 8.55), (24.8, 15.05), (13.6, 21.55)])]},
    "spiral": {
        "snake": [
            _bar(6.4, 26.4, 4.5, 7.0),
            _bar(4.1, 6.6, 8.3, 25.8),
            _bar(7.9, 22.9, 23.8, 26.3),
            _bar(23.1, 25.6, 14.0, 22.7),
            _bar(17.0, 22.0, 13.5, 16.1),
        ]
    },
} | {f"resolution{number}": _TWO_BARS for number in (1, 2, 3)}
"""For each phantom, the shapes that it may have."""


@dataclass(frozen=True, eq=False)
class Match:
    """PSNR in dB: of the image, of it once stretched and shifted at best, and of an empty one.

    polygons: the shape called `outline`, mirrored as `mirror` says.
    """

    psnr: float
    aligned_psnr: float
    empty_psnr: float
    outline: str
    mirror: str
    polygons: Shape


def best_match(plane: Array, grid: Grid, shapes: Mapping[str, Shape]) -> Match:
    """For an image (nx, ny), with a scale ≥ 0 fitted.

    The mirror goes by the aligned score. The shape does not, since a stretch can mimic another gap.
    """

    def match(outline: str, mirror: str) -> Match:
        polygons = [corners * MIRRORS[mirror] for corners in shapes[outline]]
        return Match(*_scores(plane, grid, mask(polygons)), outline, mirror, polygons)

    mirrored = [
        max((match(outline, mirror) for mirror in MIRRORS), key=lambda m: round(m.aligned_psnr, 1))
        for outline in shapes
    ]
    return max(mirrored, key=lambda m: m.psnr)


def mask(shape: Shape) -> Array:
    """The share of each pixel that lies inside."""
    points = _centres(PIXEL / SUBPIXELS)
    inside = np.any(
        [Polygon(corners).contains_points(points.reshape(-1, 2)) for corners in shape], 0
    )
    return inside.reshape(len(points) // SUBPIXELS, SUBPIXELS, -1, SUBPIXELS).mean(axis=(1, 3))


def _centres(pixel: float) -> Array:
    """(nx, ny, 2) mm."""
    return (
        np.indices(np.round(FOV / pixel).astype(int)).transpose(1, 2, 0) + 0.5
    ) * pixel - FOV / 2


def _scores(plane: Array, grid: Grid, truth: Array) -> tuple[float, float, float]:
    centres, plane = _centres(PIXEL), plane / (abs(plane).max() or 1)

    def error(moves: Array) -> float:
        metres = (centres * (1 + moves[:2] * MOST_STRETCH) + moves[2:] * MOST_SHIFT) * 1e-3
        at = (metres - grid.box[0, :2]) / grid.spacing[:2] - 0.5
        image = ndimage.map_coordinates(plane, at.transpose(2, 0, 1), float, 1, "nearest")
        image *= (abs(at - (grid.size[:2] - 1) / 2) <= grid.size[:2] / 2).all(axis=-1)
        scale = max(np.vdot(image, truth), 0) / max(np.vdot(image, image), 1e-300)
        return float(10 * np.log10(np.mean((scale * image - truth) ** 2) + 1e-30))

    starts = [np.array([stretch, stretch, 0, 0]) for stretch in (0, -0.7, 0.7)]
    start, options = min(starts, key=error), {"xtol": 0.02, "ftol": 1e-3}
    best = optimize.minimize(error, start, method="Powell", bounds=[(-1, 1)] * 4, options=options)
    empty = float(-10 * np.log10(np.mean(truth**2)))
    return -error(starts[0]), -min(float(best.fun), error(start)), empty
