"""Images with known content, made without a reconstruction."""

from pathlib import Path

import numpy as np

from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.data.signal import Timing
from mpirecon.io.formats.image_file import write_image
from mpirecon.io.formats.provenance import Provenance, Record
from mpirecon.io.store.atomic import Outputs
from mpirecon.physics.grid import Grid

PLANE = Grid(np.array([48, 40, 1]), np.array([24e-3, 20e-3, 1e-3]), np.zeros(3), (0, 1))
VOLUME = Grid(np.array([24, 20, 12]), np.array([24e-3, 20e-3, 12e-3]), np.zeros(3), (0, 1, 2))


def blob(grid, centre_mm, fwhm_mm=3.0, amount=1.0):
    """A Gaussian (nx, ny, nz) whose values times the voxel's litres add up to `amount`."""
    offsets = (grid.points() * 1e3 - centre_mm) / fwhm_mm
    values = np.exp(-4 * np.log(2) * (offsets**2).sum(axis=1)).reshape(grid.size)
    return values * amount / values.sum() / (grid.voxel_volume * 1e3)


def image_of(frames, grid=PLANE, unit="a.u.", interval=0.5, findings=None, **more):
    frames = np.asarray(frames, np.float32)
    timing = Timing(np.arange(len(frames)) * interval, interval, 1)
    return Image(Frames.of(frames), grid, timing, unit, findings or Findings(), **more)


def two_tracers(grid=PLANE, frames=1, **more):
    """Blood at (-5, 2, 0) mm, and a catheter with half of its amount at (6, -3, 0) mm."""
    stack = np.stack([blob(grid, [-5, 2, 0]), blob(grid, [6, -3, 0], amount=0.5)], axis=-1)
    growing = [stack * (frame + 1) for frame in range(frames)]
    return image_of(growing, grid, names=("blood", "catheter"), **more)


def saved(path, image):
    with Outputs([Path(path)]) as outputs:
        write_image(outputs, Path(path), image, Record({}, {}, Provenance()), Context())
    return path
