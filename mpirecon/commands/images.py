"""`compare`: how close an image is to a reference."""

from pathlib import Path

from mpirecon.commands.export import FIGURES, check_export_name
from mpirecon.commands.selection import tracer_index
from mpirecon.config.values import counted, refusing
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
        rows = _scored(image, reference, reference_path, fit_scale)
        if picture:
            drawn = difference_picture(rows, (path.name, reference_path.name))
            outputs.write(picture, drawing.encoded(drawn, picture.suffix))
    return [(ours.names[0], scores) for ours, _, scores in rows]


def score_against(
    image: Image, reference: Image, reference_path: Path, fit_scale: bool = True
) -> metrics.Scores:
    """Score an image against a reference. Of several tracers, the lowest PSNR counts."""
    each = [scores for _, _, scores in _scored(image, reference, reference_path, fit_scale)]
    return min(each, key=lambda scores: scores.psnr)


def _scored(
    image: Image, reference: Image, source: Path, fit_scale: bool
) -> list[tuple[Image, Image, metrics.Scores]]:
    """Pair each tracer's image with its reference, which is from `source`, and score it."""
    if len(image.names) != len(reference.names):
        remedy = "choose one with --tracer" if len(reference.names) == 1 else "check the pair"
        raise InputError(
            f"{source}: has {counted(len(reference.names), 'tracer')} and the image "
            f"{len(image.names)}; {remedy}"
        )
    if image.frames.count != reference.frames.count:
        raise InputError(
            f"{source}: has {counted(reference.frames.count, 'frame')} and the image "
            f"{image.frames.count}; check preprocess.frames_per_image"
        )
    ours, theirs = image.grid, reference.grid
    if ((ours.box[0] >= theirs.box[1]) | (ours.box[1] <= theirs.box[0])).any():
        raise InputError(f"{source}: its field of view does not meet the image's; check the pair")
    with refusing(source, "; give another"):
        return [
            (one, truth, metrics.score(one.frames, ours, truth.frames, theirs, fit_scale))
            for one, truth in zip(image.each_tracer(), reference.each_tracer(), strict=True)
        ]
