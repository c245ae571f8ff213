"""`compare`: how close an image is to a reference."""

from pathlib import Path

from mpirecon.commands.export import FIGURES, check_export_name
from mpirecon.commands.selection import tracer_index
from mpirecon.data.image import Image
from mpirecon.diagnosis import metrics
from mpirecon.errors import InputError
from mpirecon.figures import drawing
from mpirecon.figures.image_pictures import difference_picture
from mpirecon.io.images import image_files, open_image
from mpirecon.io.store.atomic import Outputs


def run_compare(
    path: Path,
    reference_path: Path,
    picture: Path | None,
    fit_scale: bool,
    tracer: str | None = None,
    voxel_size: str | None = None,
) -> list[tuple[str, metrics.Scores]]:
    """Score each tracer, or `tracer` alone, against the reference. Returns names and scores."""
    if picture:
        check_export_name(picture, known=FIGURES)
    with (
        Outputs([picture], [*image_files(path), *image_files(reference_path)]) as outputs,
        open_image(path, voxel_size) as image,
        open_image(reference_path, voxel_size) as reference,
    ):
        index = tracer_index(image, tracer, path)
        if index is not None:
            if len(reference.names) == len(image.names):
                reference = reference.each_tracer()[index]
            image = image.each_tracer()[index]
        rows = [
            (ours, theirs, _score(ours, theirs, reference_path, fit_scale))
            for ours, theirs in _pairs(image, reference, reference_path)
        ]
        if picture:
            drawn = difference_picture(rows, (path.name, reference_path.name))
            outputs.write(picture, drawing.encoded(drawn, picture.suffix))
    return [(ours.names[0], scores) for ours, _, scores in rows]


def score_against(
    image: Image, reference: Image, reference_path: Path, fit_scale: bool = True
) -> metrics.Scores:
    """Score an image against a reference. Of several tracers, the lowest PSNR counts."""
    pairs = _pairs(image, reference, reference_path)
    each = [_score(ours, theirs, reference_path, fit_scale) for ours, theirs in pairs]
    return min(each, key=lambda scores: scores.psnr)


def _pairs(image: Image, reference: Image, reference_path: Path) -> list[tuple[Image, Image]]:
    if len(image.names) != len(reference.names):
        remedy = "choose one with --tracer" if len(reference.names) == 1 else "check the pair"
        raise InputError(
            f"{reference_path}: has {len(reference.names)} tracer(s) and the image "
            f"{len(image.names)}; {remedy}"
        )
    return list(zip(image.each_tracer(), reference.each_tracer(), strict=True))


def _score(image: Image, reference: Image, reference_path: Path, fit_scale: bool) -> metrics.Scores:
    if image.frames.count != reference.frames.count:
        raise InputError(
            f"{reference_path}: has {reference.frames.count} frame(s) and the image "
            f"{image.frames.count}; check preprocess.frames_per_image"
        )
    if (
        (image.grid.box[0] >= reference.grid.box[1]) | (image.grid.box[1] <= reference.grid.box[0])
    ).any():
        raise InputError(
            f"{reference_path}: its field of view does not meet the image's; check the pair"
        )
    try:
        return metrics.score(image.frames, image.grid, reference.frames, reference.grid, fit_scale)
    except ValueError as error:
        raise InputError(f"{reference_path}: {error}; give another") from None
