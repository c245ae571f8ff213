"""`export`: an image in the formats of other programs, or as a picture, animation or page."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpirecon.commands.selection import Selection
from mpirecon.context import log
from mpirecon.data.anatomy import Anatomy
from mpirecon.data.image import Image
from mpirecon.errors import InputError
from mpirecon.figures import drawing, image_pictures
from mpirecon.figures.animation import animation
from mpirecon.io.formats import exports
from mpirecon.io.formats.nifti import read_anatomy
from mpirecon.io.formats.provenance import Provenance
from mpirecon.io.images import image_files, open_image, read_record
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import ANIMATION, PICTURE, REPORT

KINDS = {".png": PICTURE, ".gif": ANIMATION, ".html": REPORT}
SUFFIXES = (*exports.SUFFIXES, *KINDS)


def check_export_name(path: Path, also: str = "") -> None:
    """Refuse an unknown ending. `also` is one that the caller handles itself."""
    if not path.name.lower().endswith(SUFFIXES):
        known = ", ".join(filter(None, (also, *SUFFIXES)))
        raise InputError(f"{path}: the format goes by the ending; use one of {known}")


def read_underlay(path: Path | None, targets: Sequence[Path]) -> Anatomy | None:
    """Read the anatomical image that the HTML reports among `targets` will show."""
    if path is None:
        return None
    anatomy = read_anatomy(path)
    if any(os.path.exists(target) and path.samefile(target) for target in targets):
        raise InputError(f"{path}: is an input and would be overwritten; choose another name")
    if not any(target.suffix.lower() in (".html", ".htm") for target in targets):
        raise InputError(f"{path}: the anatomy is shown in the report; ask for an .html file too")
    return anatomy


def run_export(
    path: Path,
    targets: Sequence[Path],
    selection: Selection,
    anatomy: Path | None = None,
    reference: Path | None = None,
    voxel_size: str | None = None,
) -> None:
    """Export the selected part of an image to each target.

    `reference` is a DICOM file, whose study and frame of reference a DICOM export joins.
    """
    for target in targets:
        check_export_name(target)
    underlay = read_underlay(anatomy, targets)
    joined = _read_reference(reference, targets) if reference else {}
    inputs = [*image_files(path), *filter(None, [reference])]
    with Outputs(targets, inputs) as outputs, open_image(path, voxel_size) as whole:
        (image, note), record = selection.of(whole, path), read_record(path)
        provenance = record.provenance if record.provenance.commands else None
        header = record.header | joined
        for target in targets:
            write_export(outputs, target, image, path.name, provenance, underlay, note, header)


def _read_reference(path: Path, targets: Sequence[Path]) -> dict[str, Any]:
    from mpirecon.io.formats.dicom_study import REFERENCE, read_reference

    if not any(target.suffix.lower() == ".dcm" for target in targets):
        raise InputError(f"{path}: --reference is for a DICOM export; ask for a .dcm file too")
    return {REFERENCE: read_reference(path)}


def write_export(
    outputs: Outputs,
    target: Path,
    image: Image,
    name: str,
    provenance: Provenance | None,
    anatomy: Anatomy | None = None,
    note: str = "",
    header: Mapping[str, Any] | None = None,
) -> None:
    """Write the format that `target`'s ending names. `name` and `note` head a picture or page.

    `note` says which part of the image this is. `header` holds the scan's MDF datasets by path.
    """
    suffix, title = target.suffix.lower(), f"{name}, {note}" if note else name
    is_plain = not note and not (anatomy and suffix == ".html")  # so that it can be made again
    kind = KINDS.get(suffix) if is_plain else None
    if suffix == ".png":
        outputs.write(target, drawing.png(image_pictures.picture(image, name, note)), kind)
    elif suffix == ".gif":
        outputs.write(target, animation(image, title), kind)
    elif suffix == ".html":
        from mpirecon.figures.report import report  # a run without a page needs no jinja2

        outputs.write(target, report(title, image, provenance, anatomy), kind)
    else:
        exports.export(outputs, target, image, header or {})
        if warning := exports.time_warning(target, image):
            log.warning(warning)
