"""`compare` and `export`: jobs on finished images."""

from collections.abc import Sequence
from pathlib import Path

from mpirecon.data.image import Image
from mpirecon.diagnosis import metrics
from mpirecon.errors import InputError
from mpirecon.io import exports
from mpirecon.io.atomic import Outputs
from mpirecon.io.hdf5 import open_file
from mpirecon.io.image_file import read_image


def run_compare(
    path: Path, reference_path: Path, picture: Path | None, fit_scale: bool
) -> metrics.Scores:
    if picture and picture.suffix.lower() not in (".png", ".pdf"):
        raise InputError(f"{picture}: name the difference picture .png or .pdf")
    with (
        Outputs([picture], [path, reference_path]) as outputs,
        open_file(path) as first,
        open_file(reference_path) as second,
    ):
        image, reference = read_image(first), read_image(second)
        scores = score_against(image, reference, reference_path, fit_scale)
        if picture:
            from mpirecon.figures import comparison, render

            figure = comparison.difference_picture(
                image, reference, scores, (path.name, reference_path.name)
            )
            outputs.write(picture, render.to_bytes(figure, picture.suffix[1:].lower()))
    return scores


def score_against(
    image: Image, reference: Image, reference_path: Path, fit_scale: bool = True
) -> metrics.Scores:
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


def run_export(path: Path, targets: Sequence[Path]) -> None:
    for target in targets:
        exports.check_export_name(target)
    with Outputs(targets, [path]) as outputs, open_file(path) as file:
        for target in targets:
            exports.export(outputs, target, read_image(file))
