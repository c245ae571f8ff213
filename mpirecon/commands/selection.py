"""Selecting a tracer, a frame, a map or a slice of an image."""

from dataclasses import dataclass, replace
from unicodedata import normalize

import numpy as np

from mpirecon.config.shapes import parse_slice
from mpirecon.config.values import refusing
from mpirecon.data.image import Image
from mpirecon.errors import InputError
from mpirecon.figures.planes import PLANES, View, slice_grid
from mpirecon.measuring.perfusion import perfusion_map
from mpirecon.measuring.regions import Region
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES


@dataclass(frozen=True)
class Selection:
    """The part of an image to use.

    tracer: its name or number. frame: its number. Both count from 1. plane: such as "z=2mm".
    map, injection, baseline: the arguments of `perfusion_map`, which takes a series' place.
    """

    tracer: str | None = None
    frame: int | None = None
    plane: str | None = None
    map: str = ""
    injection: float = 0
    baseline: tuple[float, float] | None = None

    def of(self, image: Image, source: object) -> tuple[Image, str]:
        """Return the selected part and a caption for it. `source` names the image in errors."""
        notes = []
        if (index := tracer_index(image, self.tracer, source)) is not None:
            image = image.each_tracer()[index]
            notes.append(image.names[0])
        if self.frame is not None:
            if not 1 <= self.frame <= (count := image.frames.count):
                raise InputError(f"{source}: has no frame {self.frame}; choose from 1 to {count}")
            notes.append(f"frame {self.frame} of {count}")
            image = image.frame(self.frame - 1)
        if self.map:
            with refusing(source, "; check the times, in seconds"):
                image = perfusion_map(image, self.map, self.injection, self.baseline)
        if self.plane is not None:
            axis, index = _slice_index(image.grid, self.plane, source)
            notes.append(View(PLANES[2 - axis], index).title(image.grid))
            image = _slice(image, axis, index)
        return image, ", ".join(notes)


def tracer_index(image: Image, tracer: str | None, source: object) -> int | None:
    """Find the index of a tracer by its name, or else by its number counted from 1."""
    if tracer is None:
        return None
    numbers = [str(number + 1) for number in range(len(image.names))]
    wanted = normalize("NFC", tracer)  # macOS stores an accent as a character of its own
    for known in ([normalize("NFC", name) for name in image.names], numbers):
        if wanted in known:
            return known.index(wanted)
    choices = ", ".join(f"{n} ({name})" for n, name in zip(numbers, image.names, strict=True))
    raise InputError(f"{source}: has no tracer {tracer!r}; choose from {choices}")


def within(region: Region, whole: Grid, part: Grid) -> Region:
    """Restrict a region on the grid `whole` to `part`, which is that grid or a slice of it."""
    shares = np.zeros(whole.size)
    shares.flat[region.voxels] = region.shares
    return Region.of(region.name, shares.reshape(whole.shape)[whole.window(part)])


def describe_extent(grid: Grid) -> str:
    """Describe the grid's box, as in "x -12 to 12 mm, y -12 to 12 mm, z -0.5 to 0.5 mm"."""
    sides = zip(AXIS_NAMES, grid.box.T * 1e3, strict=True)
    return ", ".join(f"{name} {low:.4g} to {high:.4g} mm" for name, (low, high) in sides)


def _slice_index(grid: Grid, plane: str, source: object) -> tuple[int, int]:
    with refusing(f"--slice {plane}"):
        axis, position = parse_slice(plane)
    if not grid.box[0, axis] - 1e-9 <= position <= grid.box[1, axis] + 1e-9:
        raise InputError(
            f"{source}: has no slice at {plane}; choose one within {describe_extent(grid)}"
        )
    return axis, int(abs(grid.coordinates(axis) - position).argmin())


def _slice(image: Image, axis: int, index: int) -> Image:
    grid = slice_grid(image.grid, axis, index)
    shape = (*grid.size.tolist(), *image.frames.shape[3:])
    frames = image.frames.map(lambda chunk: chunk.take([index], axis + 1), shape)
    noise = None if image.noise_samples is None else image.noise_samples.take([index], axis + 1)
    return replace(image, frames=frames, grid=grid, noise_samples=noise)
