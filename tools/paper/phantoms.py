"""The scans behind the paper's figures of measured data, be they measured or simulated."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from mpirecon.arrays import Array
from mpirecon.commands.study.sweep import Subject
from mpirecon.figures.drawing import Picture
from mpirecon.figures.panels import tile
from mpirecon.physics.grid import Grid
from tools.paper.common import denoiser_label
from tools.paper.outlines import Shape
from tools.scenes import SAMPLE_SIZE, Settings


@dataclass(frozen=True)
class Phantoms:
    """subjects: dot, icecream, spiral and any others. matrix: their system matrix.

    dot_size, sample_size: m, of the dot and the matrix's sample, as for `calibrate --sample-size`.
    scanner: settings for every reconstruction. paper, kaczmarz: those for that method alone.
    header_alone: `scanner` without what was learnt from the matrix; None if nothing was.
    outlines: the shapes that each phantom may have.
    x_down: show x downwards and y to the right, as the data set's photographs are.
    """

    subjects: dict[str, Subject]
    matrix: Path
    dot_size: tuple[float, ...]
    scanner: Settings
    paper: Settings
    label: str
    x_down: bool = False
    sample_size: tuple[float, ...] = (SAMPLE_SIZE,)
    kaczmarz: Settings = field(default_factory=dict)
    header_alone: Settings | None = None
    outlines: Mapping[str, Mapping[str, Shape]] = field(default_factory=dict)

    def tile(self, volume: Array | None, grid: Grid | None, is_signed: bool = False) -> Picture:
        assert volume is not None and grid is not None
        if self.x_down:
            swap = [1, 0, 2]
            volume = volume[::-1].transpose(swap)
            grid = Grid(grid.size[swap], grid.fov[swap], grid.centre[swap], grid.axes)
        return tile(volume, grid, is_signed=is_signed)

    @property
    def denoiser(self) -> str:
        return denoiser_label(self.paper.get("deconvolve.denoiser", "drunet"))

    @property
    def legend(self) -> str:
        orientation = "x down, y right" if self.x_down else "x right, y up"
        return f"({self.denoiser}; {orientation}; each on its own scale)"
