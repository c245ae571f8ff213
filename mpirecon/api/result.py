"""An image in memory, as the Python interface hands it out."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.commands.export import check_export_name, write_export
from mpirecon.commands.measure import GivenRegions, measure_image
from mpirecon.commands.selection import Selection
from mpirecon.config.shapes import Shape
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.data.signal import Timing
from mpirecon.data.verdict import Verdict
from mpirecon.errors import InputError
from mpirecon.figures import drawing, image_pictures
from mpirecon.io.formats.hdf5 import MDF_SUFFIXES
from mpirecon.io.formats.image_file import write_image
from mpirecon.io.formats.provenance import Provenance, Record
from mpirecon.io.store.atomic import Outputs
from mpirecon.measuring.amounts import total_amount
from mpirecon.physics.grid import Grid
from mpirecon.text import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Origin:
    """The metadata that saving needs besides the public fields. All of it can be pickled."""

    name: str = "image"
    record: Record = field(default_factory=lambda: Record({}, {}, Provenance()))
    interval: float = 1.0
    frames_per_image: int = 1
    diagnostics: dict[str, Any] = field(default_factory=dict)
    verdict: Verdict | None = None
    noise_samples: Array | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """An image in scanner coordinates.

    data: float32 (frames, x, y, z), in `unit`; several `tracers` add a last axis.
    fov, center: (3,) m. times: (frames,) s. parameters: the values used, by `section.key`.
    uncertainty: the standard deviation of each that was estimated.
    """

    data: Array
    unit: str
    fov: Array
    center: Array
    times: Array
    parameters: dict[str, Any]
    uncertainty: dict[str, Any]
    warnings: list[str]
    tracers: tuple[str, ...] = ("tracer",)
    _origin: Origin = field(default_factory=Origin)

    @property
    def verdict(self) -> str | None:
        """One of "good", "doubtful" and "bad"; None for a file that holds no verdict."""
        return self._origin.verdict.level if self._origin.verdict else None

    @property
    def advice(self) -> str:
        """The reason for the verdict, and the remedy."""
        return self._origin.verdict.advice if self._origin.verdict else ""

    @property
    def total(self) -> float:
        """The amount of all tracer, in `unit` times litres. Of a series, the mean frame's."""
        return total_amount(self._image())

    def measure(
        self,
        *,
        spheres: Sequence[Shape] = (),
        boxes: Sequence[Shape] = (),
        labels: PathLike | None = None,
    ) -> dict[str, Any]:
        """Measure regions, as `mpirecon measure --json` does. Unless given, they are found.

        A sphere is (x, y, z, radius) and a box (x1, y1, z1, x2, y2, z2) in metres, or a text as
        on the command line. `labels` names a NIfTI label image.
        """
        path = None if labels is None else Path(labels)
        return measure_image(self._image(), GivenRegions(spheres, boxes, path))

    def plot(self, ax: "Axes | None" = None, *, frame: int = 0, tracer: int = 0) -> "Axes":
        """Draw into matplotlib axes, in mm. `frame` and `tracer` are indices into `data`.

        Of a volume, the maximum along z is shown.
        """
        from matplotlib import pyplot

        from mpirecon.figures.render import show_image

        image = self._image().each_tracer()[tracer]
        image, _ = Selection(frame=range(len(self.data))[frame] + 1).of(image, self._origin.name)
        ax = ax or pyplot.subplots(layout="constrained")[1]
        show_image(ax, image)
        return ax

    def save(self, path: PathLike) -> None:
        """Write an MDF image, or any format of `mpirecon export`, by the ending of `path`."""
        target, image, record = Path(path), self._image(), self._origin.record
        provenance = replace(record.provenance, warnings=self.warnings)
        if not (is_mdf := target.suffix.lower() in MDF_SUFFIXES):
            check_export_name(target, also=".mdf")
        with Outputs([target], map(Path, provenance.inputs)) as outputs:
            if is_mdf:
                context = Context(started=time.perf_counter() - provenance.seconds)
                write_image(outputs, target, image, replace(record, provenance=provenance), context)
            else:
                name = self._origin.name
                write_export(outputs, target, image, name, provenance, header=record.header)

    def __repr__(self) -> str:
        parts = [f"{' x '.join(map(str, self.data.shape[1:4]))} voxels"]
        parts += [f"{len(self.data)} frames"] * (len(self.data) > 1)
        parts += [f"{len(self.tracers)} tracers"] * (len(self.tracers) > 1)
        parts += [f"verdict {self.verdict}"] * (self.verdict is not None)
        return f"<Reconstruction of {shortened(self._origin.name, 40)}: {', '.join(parts)}>"

    def _repr_png_(self) -> bytes:
        """Draw the overview picture for a notebook."""
        return drawing.png(image_pictures.picture(self._image(), self._origin.name))

    def _image(self) -> Image:
        """Build an Image from the current fields, since the caller may have changed `data`."""
        origin, size, count = self._origin, np.array(self.data.shape[1:4]), len(self.tracers)
        expected = (len(self.times), *size.tolist(), *[count] * (count > 1))
        if len(size) < 3 or self.data.shape != expected:
            raise InputError(
                f"data has shape {self.data.shape}, but there are {len(self.times)} times and "
                f"{count} tracer(s); give it the axes frames, x, y and z, and match those fields"
            )
        noise = origin.noise_samples
        return Image(
            Frames.of(self.data),
            Grid(size, self.fov, self.center, tuple(np.flatnonzero(size > 1).tolist()) or (0,)),
            Timing(self.times, origin.interval, origin.frames_per_image),
            self.unit,
            Findings(self.parameters, self.uncertainty, origin.diagnostics),
            self.tracers,
            origin.verdict,
            noise if noise is not None and noise.shape[1:] == expected[1:] else None,
        )


def in_memory(image: Image, name: str, record: Record) -> Reconstruction:
    findings, timing = image.findings, image.timing
    origin = Origin(
        name,
        record,
        timing.interval,
        timing.frames_per_image,
        findings.diagnostics,
        image.verdict,
        image.noise_samples,
    )
    return Reconstruction(
        data=image.frames.all(),
        unit=image.unit,
        fov=image.grid.fov,
        center=image.grid.centre,
        times=timing.times,
        parameters=findings.resolved,
        uncertainty=findings.uncertainty,
        warnings=list(record.provenance.warnings),
        tracers=image.names,
        _origin=origin,
    )
