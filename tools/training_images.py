"""Generated tracer distributions to train the bundled denoiser on: shapes, vessels, smooth fields.

None comes from the simulator's phantoms, which are kept for judging the result.
"""

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

from mpirecon.arrays import Array

SIZE = 48
SUPERSAMPLING = 4
CANVAS = SIZE * SUPERSAMPLING


def training_image(rng: Generator) -> Array:
    """One (SIZE, SIZE) float32 image with values in [0, 1]."""
    kinds = rng.choice(3, size=rng.choice([1, 1, 1, 2]), p=[0.4, 0.4, 0.2])
    layers = [(_shapes, _vessels, _smooth_field)[kind](rng) for kind in kinds]
    image = np.maximum.reduce([layers[0], *(rng.uniform(0.2, 1) * other for other in layers[1:])])
    if 2 not in kinds and rng.random() < 0.6:  # most samples lie inside the field of view
        image = _with_margin(image, int(rng.integers(2, 7)))
    if rng.random() < 0.12:
        image = gaussian_filter(image, rng.uniform(0.5, 3))
    if rng.random() < 0.12:
        image = image * np.exp(0.3 * _random_field(rng, rng.uniform(5, 14)))
    return (image / max(image.max(), 1e-6)).astype(np.float32)


def spots(rng: Generator) -> Array:
    """A few discs or bell-shaped spots, as a bolus or a set of small samples gives."""
    along = np.arange(CANVAS, dtype=np.float32)
    canvas, is_soft = np.zeros((CANVAS, CANVAS), np.float32), rng.random() < 0.12
    for _ in range(rng.choice([1, 1, 1, 2, 2, 3, 5])):
        centre = _point(rng)
        radii = SUPERSAMPLING * np.exp(rng.uniform(0.5, 2.0) + rng.normal(0, 0.12, 2))
        offset = (along[:, None] - centre.real) / radii[0], (along - centre.imag) / radii[1]
        square = offset[0] ** 2 + offset[1] ** 2
        canvas += rng.uniform(0.2, 1) * (np.exp(-0.5 * square) if is_soft else square < 1)
    image = _shrink(Image.fromarray(canvas))
    return np.where(image > 1e-6, image / image.max(), 0).astype(np.float32)


def _with_margin(image: Array, margin: int) -> Array:
    shrunk = Image.fromarray(image).resize((SIZE - 2 * margin,) * 2, Image.Resampling.BOX)
    return np.pad(np.asarray(shrunk), margin)


def _shapes(rng: Generator) -> Array:
    """Ellipses, rings, bars and triangles, half the time all of one concentration."""
    canvas = Image.new("F", (CANVAS, CANVAS))
    draw, uniform = ImageDraw.Draw(canvas), rng.random() < 0.6
    upright = rng.random() < 0.4
    for _ in range(rng.integers(1, 6)):
        level = 1.0 if uniform else rng.uniform(0.15, 1)
        radii = np.exp(rng.uniform(np.log(0.035), np.log(0.35), 2)) * CANVAS
        kind = rng.choice(["ellipse", "ring", "bar", "triangle"], p=[0.35, 0.12, 0.38, 0.15])
        if kind == "bar":
            outline = np.array([1 + 1j, 1 - 1j, -1 - 1j, -1 + 1j])
        elif kind == "triangle":
            outline = 1.4 * np.exp(2j * np.pi * (np.arange(3) + rng.uniform(0, 0.6, 3)) / 3)
        else:
            outline = np.exp(2j * np.pi * np.arange(49) / 48)
            radii[1] = radii[0] if rng.random() < 0.5 else radii[1]
        turn = 1 if upright else np.exp(2j * np.pi * rng.random())
        path = (outline.real * radii[0] + 1j * outline.imag * radii[1]) * turn + _point(rng)
        points = [(p.real, p.imag) for p in path]
        if kind == "ring":
            draw.line(points, fill=level, width=int(rng.uniform(8, 24)), joint="curve")
        else:
            draw.polygon(points, fill=level)
    return _shrink(canvas)


def _vessels(rng: Generator) -> Array:
    """Tubes that curve, kink and branch."""
    canvas = Image.new("F", (CANVAS, CANVAS))
    draw = ImageDraw.Draw(canvas)
    width = np.exp(rng.uniform(np.log(2.2), np.log(9))) * SUPERSAMPLING
    square = rng.random() < 0.25  # straight tubes along the axes, as in printed phantoms
    bend, taper = rng.choice([0, 0.03, 0.1]), rng.choice([1, 1, 0.75])
    tips = [(_point(rng), 2 * np.pi * rng.random(), width) for _ in range(rng.integers(1, 3))]
    for _ in range(rng.integers(2, 7)):
        place, heading, width = tips.pop(0)
        curvature = 0 if square else bend * rng.normal()
        heading = np.round(heading / (np.pi / 2)) * np.pi / 2 if square else heading
        for _ in range(rng.integers(12, 56)):
            radius = width / 2
            box = (
                place.real - radius,
                place.imag - radius,
                place.real + radius,
                place.imag + radius,
            )
            (draw.rectangle if square else draw.ellipse)(box, fill=1.0)
            heading += curvature
            place += 2.5 * np.exp(1j * heading)
        if abs(place - CANVAS * (0.5 + 0.5j)) > 0.45 * CANVAS:
            heading = np.angle(CANVAS * (0.5 + 0.5j) - place)
        for _ in range(rng.integers(1, 3)):
            tips.append((place, heading + 1.2 * rng.normal(), width * taper))
    return _shrink(canvas)


def _smooth_field(rng: Generator) -> Array:
    """The positive part of a Gaussian random field, with a soft or a sharp foot."""
    field = _random_field(rng, rng.uniform(3, 10))
    if rng.random() < 0.5:
        image = np.exp(rng.uniform(0.7, 2.5) * field)
    else:
        image = np.maximum(field - rng.uniform(-0.5, 0.7) * field.max(), 0) ** rng.uniform(1, 3)
    return image / max(image.max(), 1e-6)


def _random_field(rng: Generator, length: float) -> Array:
    field = gaussian_filter(rng.normal(size=(2 * SIZE, 2 * SIZE)), length, mode="wrap")
    field = field[:SIZE, :SIZE]
    return (field - field.mean()) / field.std()


def _point(rng: Generator) -> complex:
    return complex(*rng.uniform(0.12, 0.88, 2)) * CANVAS


def _shrink(canvas: Image.Image) -> Array:
    return np.asarray(canvas.reduce(SUPERSAMPLING))
