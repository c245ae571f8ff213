"""An image in memory, as the Python interface hands it out."""

import os
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, cast

import numpy as np

from mpirecon.arrays import Array
from mpirecon.commands.export import SUFFIXES, Look, check_export_name, write_export
from mpirecon.commands.given_regions import GivenRegions
from mpirecon.commands.measure import measure_image
from mpirecon.commands.selection import Selection
from mpirecon.config.shapes import Shape
from mpirecon.config.values import counted
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import SAMPLE_IRON, Image
from mpirecon.data.signal import Timing
from mpirecon.data.verdict import Verdict
from mpirecon.errors import InputError
from mpirecon.figures import drawing, image_pictures
from mpirecon.figures.planes import View
from mpirecon.io.formats.hdf5 import MDF_SUFFIXES
from mpirecon.io.formats.image_file import write_image
from mpirecon.io.formats.provenance import Provenance, Record
from mpirecon.io.store.atomic import Outputs
from mpirecon.measuring.counting import count_total
from mpirecon.physics.grid import Grid
from mpirecon.text import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PathLike = str | os.PathLike[str]
LASTING = (SAMPLE_IRON, "simulated", "hybrid")
"""The diagnostics that hold whatever the data are."""


class LookOptions(TypedDict, total=False):
    """The options of a figure, as `mpirecon export` has them.

    range: the ends of the colour scale; None follows the data. log: makes that logarithmic.
    spheres, boxes, labels: regions to outline, as for `measure`. anatomy: a NIfTI to lie beneath.
    """

    range: tuple[float | None, float | None]
    log: bool
    spheres: Sequence[Shape]
    boxes: Sequence[Shape]
    labels: PathLike | None
    anatomy: PathLike | None


def _look(
    range: Any = None,
    log: bool = False,
    spheres: Any = (),
    boxes: Any = (),
    labels: Any = None,
    anatomy: Any = None,
) -> Look:
    regions = GivenRegions(spheres, boxes, labels and Path(labels))
    return Look(range or (None, None), log, regions, anatomy and Path(anatomy))


@dataclass(frozen=True, eq=False)
class Origin:
    """What saving needs besides the public fields. All of it can be pickled.

    image: as it was made, but without its frames. checksum: of those frames and their geometry.
    """

    name: str = "image"
    record: Record = field(default_factory=lambda: Record({}, {}, Provenance()))
    image: Any = None
    checksum: str = ""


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
        """One of "good", "doubtful" and "bad"; None without one, or once `data` has changed."""
        return verdict.level if (verdict := self._verdict()) else None

    @property
    def advice(self) -> str:
        """The reason for the verdict, and the remedy."""
        return verdict.advice if (verdict := self._verdict()) else ""

    @property
    def total(self) -> float:
        """The amount of all tracer, in `unit` times litres. Of a series, the mean frame's."""
        return count_total(self._image()).value

    def measure(
        self,
        *,
        spheres: Sequence[Shape] = (),
        boxes: Sequence[Shape] = (),
        labels: PathLike | None = None,
        standards: Sequence[str] = (),
        cell_iron: str | None = None,
    ) -> dict[str, Any]:
        """Measure regions, as `mpirecon measure --json` does. Unless given, they are found.

        A sphere is (x, y, z, radius) and a box (x1, y1, z1, x2, y2, z2) in metres, or a text as
        on the command line. `labels` names a NIfTI label image. A standard is a text such as
        "tube=50ug", and `cell_iron` one such as "10pg".
        """
        path = None if labels is None else Path(labels)
        return measure_image(
            self._image(), GivenRegions(spheres, boxes, path), standards, cell_iron
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        frame: int = 0,
        tracer: int = 0,
        **look: Unpack[LookOptions],
    ) -> "Axes":
        """Draw into matplotlib axes, in mm. `frame` and `tracer` are indices into `data`.

        Of a volume, the maximum along z is shown. See `LookOptions` for the other arguments.
        """
        from matplotlib import pyplot

        from mpirecon.figures.render import show_panel

        image = self._image().each_tracer()[tracer]
        image, _ = Selection(frame=range(len(self.data))[frame] + 1).of(image, self._origin.name)
        style, grid = _look(**look).style({image.grid: (image.grid, Path())}), image.grid
        ax = ax or pyplot.subplots(layout="constrained")[1]
        panel = style.panel(image.stacks.all()[0], grid, View.usual(grid))
        show_panel(ax, panel, style.scales([image])[0], style.label(image))
        if self.verdict not in (None, "good"):
            ax.set_title(f"Verdict: {self.verdict}")
        return ax

    def save(self, path: PathLike, **look: Unpack[LookOptions]) -> None:
        """Write an MDF image, or any format of `mpirecon export`, by the ending of `path`."""
        target, image, given = Path(path), self._image(), _look(**look)
        provenance = replace(self._origin.record.provenance, warnings=self.warnings)
        record = replace(self._origin.record, provenance=provenance)
        check_export_name(target, (*MDF_SUFFIXES, *SUFFIXES))
        with Outputs([target], [*map(Path, provenance.inputs), *given.files]) as outputs:
            if target.suffix.lower() in MDF_SUFFIXES:
                context = Context(started=time.perf_counter() - provenance.seconds)
                write_image(outputs, target, image, record, context)
            else:
                style = given.style({image.grid: (image.grid, Path())})
                write_export(outputs, target, image, self._origin.name, record, style)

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
        """Build an Image from the current fields, which the caller may have changed.

        Other data have no verdict, no error bars, and nothing else that came from the scan.
        """
        origin, size, count = self._origin, np.array(self.data.shape[1:4]), len(self.tracers)
        expected = (len(self.times), *size.tolist(), *[count] * (count > 1))
        if len(size) < 3 or self.data.shape != expected:
            raise InputError(
                f"data has shape {self.data.shape}, but there are {len(self.times)} times and "
                f"{counted(count, 'tracer')}; give it the axes frames, x, y and z, "
                "and match those fields"
            )
        made, frames = origin.image, Frames.of(self.data)
        if self._checksum() == origin.checksum:
            findings = Findings(self.parameters, self.uncertainty, made.findings.diagnostics)
            timing = replace(made.timing, times=self.times)
            return replace(
                made, frames=frames, timing=timing, findings=findings, names=self.tracers
            )
        known = made.findings.diagnostics if made else {}
        return Image(
            frames,
            Grid(size, self.fov, self.center, tuple(np.flatnonzero(size > 1).tolist()) or (0,)),
            replace(made.timing if made else Timing(self.times, 1.0, 1), times=self.times),
            self.unit,
            Findings(
                self.parameters, self.uncertainty, {k: known[k] for k in LASTING if k in known}
            ),
            self.tracers,
        )

    def _verdict(self) -> Verdict | None:
        return self._origin.image.verdict if self._checksum() == self._origin.checksum else None

    def _checksum(self) -> str:
        geometry = repr(
            (self.data.shape, self.unit, np.r_[self.fov, self.center].tolist())
        ).encode()
        return f"{zlib.crc32(np.ascontiguousarray(self.data).data, zlib.crc32(geometry)):x}"


def in_memory(image: Image, name: str, record: Record) -> Reconstruction:
    image = image.loaded()
    result = Reconstruction(
        data=image.frames.read(0, image.frames.count),
        unit=image.unit,
        fov=image.grid.fov,
        center=image.grid.centre,
        times=image.timing.times,
        parameters=image.findings.resolved,
        uncertainty=image.findings.uncertainty,
        warnings=list(record.provenance.warnings),
        tracers=image.names,
    )
    without_frames = replace(image, frames=cast(Any, None))
    return replace(result, _origin=Origin(name, record, without_frames, result._checksum()))
