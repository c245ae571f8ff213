"""`compare` and `export`: jobs on finished images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.diagnosis import metrics
from mpirecon.errors import InputError
from mpirecon.io import exports
from mpirecon.io.atomic import Outputs
from mpirecon.io.hdf5 import open_file
from mpirecon.io.image_file import read_image
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES


def run_compare(
    path: Path,
    reference_path: Path,
    picture: Path | None,
    fit_scale: bool,
    tracer: str | None = None,
) -> list[tuple[str, metrics.Scores]]:
    """The scores of each tracer by its name, or of `tracer` alone."""
    if picture and picture.suffix.lower() not in (".png", ".pdf"):
        raise InputError(f"{picture}: name the difference picture .png or .pdf")
    with (
        Outputs([picture], [path, reference_path]) as outputs,
        open_file(path) as first,
        open_file(reference_path) as second,
    ):
        image, reference = read_image(first), read_image(second)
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
            from mpirecon.figures import comparison, render

            figure = comparison.difference_picture(rows, (path.name, reference_path.name))
            outputs.write(picture, render.to_bytes(figure, picture.suffix[1:].lower()))
    return [(ours.names[0], scores) for ours, _, scores in rows]


def score_against(
    image: Image, reference: Image, reference_path: Path, fit_scale: bool = True
) -> metrics.Scores:
    """Of several tracers, the scores of the one with the lowest PSNR."""
    pairs = _pairs(image, reference, reference_path)
    each = [_score(ours, theirs, reference_path, fit_scale) for ours, theirs in pairs]
    return min(each, key=lambda scores: scores.psnr)


def selected(image: Image, source: object, tracer: str | int | None, frame: int | None) -> Image:
    """One tracer and one frame, counted from 1, as far as they are given."""
    if (index := tracer_index(image, tracer, source)) is not None:
        image = image.each_tracer()[index]
    if frame is None:
        return image
    if not 1 <= frame <= image.frames.count:
        raise InputError(f"{source}: has no frame {frame}; choose from 1 to {image.frames.count}")
    timing = replace(image.timing, times=image.timing.times[frame - 1 : frame])
    return replace(image, frames=Frames.of(image.frames.read(frame - 1, frame)), timing=timing)


def describe_extent(grid: Grid) -> str:
    """Such as "x -12 to 12 mm, y -12 to 12 mm, z -0.5 to 0.5 mm"."""
    sides = zip(AXIS_NAMES, grid.box.T * 1e3, strict=True)
    return ", ".join(f"{name} {low:.4g} to {high:.4g} mm" for name, (low, high) in sides)


def tracer_index(image: Image, tracer: str | int | None, source: object) -> int | None:
    """Of the tracer with this name, or else with this number counted from 1."""
    if tracer is None:
        return None
    numbers = [str(number + 1) for number in range(len(image.names))]
    for known in (list(image.names), numbers):
        if str(tracer) in known:
            return known.index(str(tracer))
    choices = ", ".join(f"{n} ({name})" for n, name in zip(numbers, image.names, strict=True))
    raise InputError(f"{source}: has no tracer {tracer!r}; choose from {choices}")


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


def run_export(path: Path, targets: Sequence[Path]) -> None:
    for target in targets:
        exports.check_export_name(target)
    with Outputs(targets, [path]) as outputs, open_file(path) as file:
        for target in targets:
            exports.export(outputs, target, read_image(file))
