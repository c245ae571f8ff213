"""The scans behind the paper's figures of measured data, be they measured or simulated."""

from dataclasses import dataclass
from pathlib import Path

from mpirecon.arrays import Array
from mpirecon.commands.study.sweep import Subject
from tools.paper.common import denoiser_label
from tools.scenes import Settings


@dataclass(frozen=True)
class Phantoms:
    """subjects: by stock config, that is dot, icecream and spiral. matrix: their system matrix.

    dot_size: m, as for `calibrate --sample-size`.
    scanner: settings for every reconstruction. paper: those for the paper's method alone.
    x_down: show x downwards and y to the right, as the data set's photographs are.
    """

    subjects: dict[str, Subject]
    matrix: Path
    dot_size: tuple[float, ...]
    scanner: Settings
    paper: Settings
    label: str
    x_down: bool = False

    def plane(self, volume: Array | None) -> Array:
        assert volume is not None
        return volume[::-1, :, 0].T if self.x_down else volume[:, :, 0]

    @property
    def denoiser(self) -> str:
        return denoiser_label(self.paper.get("deconvolve.denoiser", "drunet"))

    @property
    def legend(self) -> str:
        orientation = "x down, y right" if self.x_down else "x right, y up"
        return f"({self.denoiser}; {orientation}; each on its own scale)"
