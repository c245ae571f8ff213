"""Tracer distributions with a peak of 1, on arrays indexed [x, y, z] that span [-1, 1] each way.

An axis of size 1 is not imaged: the phantom is cut through its features there.
"""

from itertools import pairwise
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mpirecon.arrays import Array

THICKNESS = 0.4  # half the thickness of a flat phantom in a volume that spans [-1, 1]
GLYPH_CANVAS, GLYPH_EM = 800, 760
_SPIRAL = [(-0.65, -0.65), (0.65, -0.65), (0.65, 0.65), (-0.5, 0.65), (-0.5, -0.05), (0.1, -0.05)]
_VESSELS = [  # start, end, radius
    ((-0.7, -0.6, -0.4), (-0.05, -0.1, 0), 0.14),
    ((-0.05, -0.1, 0), (0.1, 0.7, 0.45), 0.11),
    ((-0.05, -0.1, 0), (0.7, -0.35, 0.2), 0.11),
]
_BLOBS = [
    ((-0.3, 0.3, 0.2), 0.22, 1.0),
    ((0.4, -0.25, -0.3), 0.14, 0.6),
    ((-0.2, -0.5, 0), 0.1, 0.4),
]


def built_in(name: str, size: Array, glyph: str = "F") -> Array:
    if name == "glyph":
        return stretched(_glyph(glyph), size)
    mesh = np.meshgrid(
        *[(np.arange(n) + 0.5) * 2 / n - 1 for n in size], indexing="ij", sparse=True
    )
    imaged = size > 1

    def distance(start: tuple[float, ...], end: tuple[float, ...] | None = None) -> Array:
        """Measure the distance to a point or a segment, along the imaged axes that it has."""
        axes = [axis for axis in range(len(start)) if imaged[axis]]
        offsets = [mesh[axis] - start[axis] for axis in axes]
        line = [(end or start)[axis] - start[axis] for axis in axes]
        along = sum(o * d for o, d in zip(offsets, line, strict=True)) / (np.dot(line, line) or 1)
        return np.sqrt(
            sum((o - np.clip(along, 0, 1) * d) ** 2 for o, d in zip(offsets, line, strict=True))
        )

    x, y, z = mesh
    flat = abs(z) < THICKNESS
    if name == "dot":
        phantom = distance((0.3, -0.2, 0.25)) < 0.14
    elif name == "cone":
        wafer = (y < 0.3) & (abs(x) < 0.3 * (y + 0.7))
        phantom = (wafer | (distance((0, 0.35)) < 0.33)) & flat
    elif name == "spiral":
        phantom = (
            np.min(np.broadcast_arrays(*(distance(*ends) for ends in pairwise(_SPIRAL))), axis=0)
            < 0.11
        ) & flat
    elif name == "vessels":
        phantom = np.any([distance(start, end) < radius for start, end, radius in _VESSELS], axis=0)
    else:
        phantom = np.sum(
            [height * np.exp(-0.5 * (distance(at) / width) ** 2) for at, width, height in _BLOBS],
            axis=0,
        )
    return np.broadcast_to(phantom, size).astype(float)


def stretched(values: Array, size: Array) -> Array:
    """Resample an array [x, y] or [x, y, z] to `size` (3,) by area, keeping the mean."""
    if values.ndim == 2:
        values = values[..., None] * (
            abs((np.arange(size[2]) + 0.5) * 2 / size[2] - 1) < THICKNESS + 0.5 / size[2]
        )
    for count in size:
        edges = np.linspace(0, len(values), count + 1)
        overlap = np.diff(np.clip(edges[:, None] - np.arange(len(values)), 0, 1), axis=0)
        values = np.tensordot(values, overlap * count / len(values), (0, 1))
    return values


def from_picture(picture: Image.Image) -> Array:
    """Convert a picture to an array [x, y] with y upwards."""
    return np.asarray(picture, float)[::-1].T


def _glyph(text: str) -> Array:
    import matplotlib  # for its font

    font = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    face = ImageFont.truetype(font, GLYPH_EM / max(0.8 * len(text), 1))
    canvas = Image.new("L", (GLYPH_CANVAS,) * 2)
    left, top, right, bottom = face.getbbox(text)
    ink = face.getmask(text).getbbox() or (0, 0, right - left, 0)
    corner = ((GLYPH_CANVAS - ink[0] - ink[2]) / 2 - left, (GLYPH_CANVAS - top - bottom) / 2)
    ImageDraw.Draw(canvas).text(corner, text, fill=255, font=face)
    return from_picture(canvas) / 255
