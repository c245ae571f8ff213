"""`export`: images in the formats of other programs, or as a figure, an animation or a page."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.commands.given_regions import GivenRegions
from mpirecon.commands.selection import Selection, within
from mpirecon.context import Context, log
from mpirecon.data.anatomy import Anatomy
from mpirecon.data.image import Image
from mpirecon.errors import InputError
from mpirecon.figures import drawing
from mpirecon.figures.animation import animation
from mpirecon.figures.image_pictures import Style, figure
from mpirecon.io.formats import exports
from mpirecon.io.formats.nifti import read_anatomy
from mpirecon.io.formats.provenance import Record
from mpirecon.io.images import image_files, open_image, read_record
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import ANIMATION, PICTURE, REPORT
from mpirecon.measuring.perfusion import MAPS
from mpirecon.physics.grid import Grid

FIGURES = (".png", ".pdf", ".svg")
KINDS = {".png": PICTURE, ".gif": ANIMATION, ".html": REPORT}
SUFFIXES = (*exports.SUFFIXES, *KINDS, ".pdf", ".svg")


@dataclass(frozen=True)
class Look:
    """How a figure is to look, as the user gives it. limits: the ends of the colour scale."""

    limits: Sequence[float | None] = (None, None)
    is_log: bool = False
    regions: GivenRegions = field(default_factory=GivenRegions)
    anatomy: Path | None = None

    @property
    def files(self) -> list[Path]:
        return [*self.regions.files, *filter(None, [self.anatomy])]

    def style(self, grids: Mapping[Grid, tuple[Grid, Path]]) -> Style:
        """`grids` maps the grid of each part that is shown to its whole image's grid and file."""
        regions = {
            part: [within(one, whole, part) for one in given]
            for part, (whole, path) in grids.items()
            if (given := self.regions.on(whole, Context(), path))
        }
        anatomy = read_anatomy(self.anatomy) if self.anatomy else None
        if anatomy and all(np.isnan(anatomy.at(x.points(), 0, np.nan)).all() for x in grids):
            log.warning(
                "%s lies outside the field of view; register it to the image.", self.anatomy
            )
        return Style(tuple(self.limits), self.is_log, regions, anatomy)


def check_export_name(path: Path, known: tuple[str, ...] = SUFFIXES) -> None:
    if not path.name.lower().endswith(known):
        raise InputError(f"{path}: the ending sets the format; here, use one of {', '.join(known)}")


def read_underlay(path: Path | None, targets: Sequence[Path]) -> Anatomy | None:
    """Read the anatomical image that the figures and reports among `targets` will show."""
    if path is None:
        return None
    anatomy = read_anatomy(path)
    if any(os.path.exists(target) and path.samefile(target) for target in targets):
        raise InputError(f"{path}: is an input and would be overwritten; choose another name")
    if not any(target.suffix.lower() in (".html", ".htm", ".gif", *FIGURES) for target in targets):
        raise InputError(f"{path}: an anatomy only shows in a figure or an .html file; add one")
    return anatomy


def run_export(
    paths: Sequence[Path],
    targets: Sequence[Path],
    selection: Selection,
    look: Look,
    reference: Path | None = None,
    voxel_size: str | None = None,
) -> None:
    """Export the selected part of an image to each target, or of several images to figures.

    `reference` is a DICOM file, whose study and frame of reference a DICOM export joins.
    """
    for target in targets:
        is_figure = len(paths) > 1 or (selection.map and target.suffix.lower() == ".html")
        check_export_name(target, known=FIGURES if is_figure else SUFFIXES)
    read_underlay(look.anatomy, targets)
    if replace(look, anatomy=None) != Look() and not {".gif", *FIGURES} & _endings(targets):
        raise InputError("--range, --log and regions only apply to a figure; add a .png output")
    record = read_record(paths[0])
    record.header.update(_read_reference(reference, targets) if reference else {})
    inputs = [file for path in paths for file in image_files(path)]
    inputs += [*look.files, *filter(None, [reference])]
    with Outputs(targets, inputs) as outputs, ExitStack() as files:
        wholes = [files.enter_context(open_image(path, voxel_size)) for path in paths]
        images, notes = zip(*map(selection.of, wholes, paths), strict=True)
        for path, whole in zip(paths, wholes, strict=True):
            if whole.verdict and whole.verdict.level != "good":
                log.warning("The verdict on %s is %s", path, whole.verdict)
        style = look.style(
            {
                x.grid: (whole.grid, path)
                for x, whole, path in zip(images, wholes, paths, strict=True)
            }
        )
        style = replace(style, quantity=MAPS.get(selection.map, style.quantity))
        for target in targets:
            if len(paths) > 1:
                outputs.write(target, drawing.encoded(_panels(paths, images, style), target.suffix))
            else:
                write_export(outputs, target, images[0], paths[0].name, record, style, notes[0])


def _endings(targets: Sequence[Path]) -> set[str]:
    return {target.suffix.lower() for target in targets}


def _panels(paths: Sequence[Path], images: Sequence[Image], style: Style) -> drawing.Picture:
    """Name each panel by its file, or by its whole path if files share a name."""
    for path, image in zip(paths, images, strict=True):
        if (image.unit, len(image.names)) != (images[0].unit, len(images[0].names)):
            raise InputError(
                f"{path}: differs from {paths[0]} in its unit or its number of tracers, so "
                "they share no colour scale; draw them apart, or choose one with --tracer"
            )
    stems = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    names = stems if len({*stems}) == len(stems) else map(str, paths)
    return figure([*zip(names, images, strict=True)], style)


def _read_reference(path: Path, targets: Sequence[Path]) -> dict[str, Any]:
    from mpirecon.io.formats.dicom_study import REFERENCE, read_reference

    if ".dcm" not in _endings(targets):
        raise InputError(f"{path}: --reference is for a DICOM export; ask for a .dcm file too")
    return {REFERENCE: read_reference(path)}


def write_export(
    outputs: Outputs,
    target: Path,
    image: Image,
    name: str,
    record: Record,
    style: Style,
    note: str = "",
) -> None:
    """Write the format that `target`'s ending names. `name` heads an animation or a page.

    `note` says which part of the image this is.
    """
    suffix, title = target.suffix.lower(), f"{name}, {note}" if note else name
    kind = None if note or style != Style() else KINDS.get(suffix)  # if it can be made again
    if suffix in FIGURES:
        parts = [drawing.text(note)] * bool(note) + [figure([(name, image)], style)]
        outputs.write(target, drawing.encoded(drawing.below(parts, centred=True), suffix), kind)
    elif suffix == ".gif":
        outputs.write(target, animation(image, title, replace(style, has_ticks=True)), kind)
    elif suffix == ".html":
        from mpirecon.figures.report import report  # a run without a page needs no jinja2

        made = record.provenance if record.provenance.commands else None
        outputs.write(target, report(title, image, made, style.anatomy), kind)
    else:
        exports.export(outputs, target, image, record.header)
        if warning := exports.time_warning(target, image):
            log.warning(warning)
