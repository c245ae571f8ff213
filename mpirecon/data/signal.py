"""What the stages hand to each other.

F counts images, P patches, C receive channels, D drive axes and K bins. Spectra are scaled as
rfft(signal) / samples.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.frames import Frames
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence


@dataclass(frozen=True, eq=False)
class Findings:
    """What the stages so far have worked out. Values are plain numbers, strings and lists.

    resolved: by `section.key`, the values used in place of `auto`.
    uncertainty: by `section.key`, the standard deviation of each estimate.
    diagnostics: by name, such as how well the model fits.
    """

    resolved: dict[str, Any] = field(default_factory=dict)
    uncertainty: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)

    def __or__(self, later: "Findings") -> "Findings":
        return Findings(
            self.resolved | later.resolved,
            self.uncertainty | later.uncertainty,
            self.diagnostics | later.diagnostics,
        )


@dataclass(frozen=True, eq=False)
class Timing:
    """times: (F,) s from the start of the scan to each image's. interval: s of data per image."""

    times: Array
    interval: float
    frames_per_image: int


@dataclass(frozen=True, eq=False)
class Signal:
    """The coil signal, free of background and receive chain.

    channels: the field axis that each receives.
    spectra: complex (P, C, K) for each image; 0 in discarded bins.
    reference: a strong one of them, by which the weights of all are chosen.
    noise: (P, C, K) standard deviation of a bin of `spectra`; inf in discarded bins.
    snr: (P, C, K) of every measured bin, discarded ones too.
    damping: (C, K) by which a regularised adaption has scaled spectra and noise; else 1.
    """

    sequence: ScanSequence
    channels: tuple[int, ...]
    spectra: Frames
    reference: Array
    noise: Array
    snr: Array
    damping: Array
    timing: Timing
    unit: str
    findings: Findings

    @property
    def kept(self) -> Array:
        return np.isfinite(self.noise)


@dataclass(frozen=True, eq=False)
class CoreResponse:
    """The MPI core response A, with signal = A(r(t)) · dH/dt.

    entries: (C, D, *grid.shape) for each image. reference: those of the signal's reference.
    grid: the voxels of `image_grid`'s lattice that lie in the covered box.
    """

    signal: Signal
    entries: Frames
    reference: Array
    grid: Grid
    image_grid: Grid
    findings: Findings


@dataclass(frozen=True, eq=False)
class Image:
    """frames: float32 (nx, ny, nz) for each image, in `unit`."""

    frames: Frames
    grid: Grid
    timing: Timing
    unit: str
    findings: Findings
