"""Images of the tracer's concentration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.condensed_scan import CondensedScan
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.signal import Timing
from mpirecon.data.verdict import Verdict
from mpirecon.physics.grid import Grid

SAMPLE_IRON = "sample_iron"
"""The diagnostic that lists the mol of iron in each tracer's calibration sample; 0 if unknown."""


@dataclass(frozen=True, eq=False)
class Image:
    """A concentration image or a series of them, with its grid, timing and findings.

    frames: float32 (nx, ny, nz) for each image, in `unit`; (nx, ny, nz, T) for T > 1 tracers.
    names: of the T tracers. verdict: None for a ground truth or another program's image.
    noise_samples: (S, *frames.shape), draws of a frame's error from noise and model. The
    root mean square of their sums over a region is the standard deviation of its amount.
    condensed: the data from which amounts are measured. Without them, voxels are summed.
    """

    frames: Frames
    grid: Grid
    timing: Timing
    unit: str
    findings: Findings
    names: tuple[str, ...] = ("tracer",)
    verdict: Verdict | None = None
    noise_samples: Array | None = None
    condensed: CondensedScan | None = None

    @property
    def stacks(self) -> Frames:
        """The frames as (nx, ny, nz, T), for one tracer too."""
        shape = (*self.grid.size.tolist(), len(self.names))
        return Frames(
            self.frames.count, shape, lambda *span: self.frames.read(*span).reshape(-1, *shape)
        )

    @property
    def sample_iron(self) -> Array | None:
        """The iron in each tracer's calibration sample, (T,) mol; None unless all are known."""
        mol = np.ravel(self.findings.diagnostics.get(SAMPLE_IRON, []))
        is_listed = mol.dtype.kind == "f" and len(mol) == len(self.names)
        return mol if is_listed and ((mol > 0) & (mol < np.inf)).all() else None

    def loaded(self) -> "Image":
        """With all frames and their data in memory, so that it outlives its file."""
        frames, scan = Frames.of(self.frames.all()), self.condensed
        scan = scan and replace(scan, data=Frames.of(scan.data.all()))
        return replace(self, frames=frames, condensed=scan)

    def frame(self, index: int) -> "Image":
        """One frame of a series, counted from 0."""
        scan, span = self.condensed, (index, index + 1)
        return replace(
            self,
            frames=Frames.of(self.frames.read(*span)),
            timing=replace(self.timing, times=self.timing.times[slice(*span)]),
            condensed=scan and replace(scan, data=Frames.of(scan.data.read(*span))),
        )

    def each_tracer(self) -> list["Image"]:
        """Split the image into one for each tracer."""
        if len(self.names) == 1:
            return [self]
        return [self._tracer(index) for index in range(len(self.names))]

    def _tracer(self, index: int) -> "Image":
        mol = np.ravel(self.findings.diagnostics.get(SAMPLE_IRON, [])).tolist()
        own = {SAMPLE_IRON: mol[index : index + 1]} if mol else {}
        return replace(
            self,
            findings=self.findings | Findings(diagnostics=own),
            frames=self.frames.map(lambda chunk: chunk[..., index], self.frames.shape[:-1]),
            names=(self.names[index],),
            noise_samples=None if self.noise_samples is None else self.noise_samples[..., index],
        )


def tracer_names(stated: Sequence[str], count: int) -> tuple[str, ...]:
    """Name `count` tracers as `stated`, or else "tracer". Names that repeat are numbered."""
    names = stated if len(stated) == count else ["tracer"] * count
    return tuple(
        f"{name} {number}" if names.count(name) > 1 else name
        for number, name in enumerate(names, 1)
    )
