"""`run`: a scan to an image and whatever else is asked for."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from mpirecon.commands.export import SUFFIXES, check_export_name, read_underlay, write_export
from mpirecon.commands.inputs import input_files, naming_errors, open_signal
from mpirecon.config.model import Config
from mpirecon.config.tracer_file import is_tracer_file
from mpirecon.context import Context
from mpirecon.data.anatomy import Anatomy
from mpirecon.data.image import Image
from mpirecon.data.verdict import Verdict
from mpirecon.errors import InputError
from mpirecon.figures import drawing, image_pictures
from mpirecon.io.formats import image_file, intermediates
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image, write_image
from mpirecon.io.formats.provenance import Provenance, Record
from mpirecon.io.formats.saved_config import estimates_as_yaml
from mpirecon.io.store.atomic import Outputs
from mpirecon.methods.three_stage.angles import has_core_stage
from mpirecon.pipeline import Pipeline, load_denoiser_weights

KEPT_NAMES = {"preprocess": "signal.h5", "adapt": "adapted.h5", "core": "core.h5"}


@dataclass(frozen=True)
class ImageTargets:
    """Where the image goes, and the files to be made from it."""

    image: Path
    report: Path | None = None
    exports: tuple[Path, ...] = ()
    estimates: Path | None = None
    anatomy: Path | None = None
    underlay: Anatomy | None = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.image.name.lower().endswith(SUFFIXES):
            raise InputError(
                f"{self.image}: the image is an MDF; name it .mdf, and use "
                "--export for other formats"
            )
        for path in self.exports:
            check_export_name(path)
        if self.estimates and is_tracer_file(self.estimates):
            raise InputError(
                f"{self.estimates}: is a tracer file and would be lost; choose another name"
            )
        named = [*filter(None, (self.image, self.report, self.estimates)), *self.exports]
        object.__setattr__(self, "underlay", read_underlay(self.anatomy, named))

    def picture(self, config: Config) -> Path | None:
        is_suffix = self.image.suffix.lower() in image_file.SUFFIXES
        return (
            self.image.parent / f"{self.image.stem if is_suffix else self.image.name}.png"
            if config.output.picture
            else None
        )

    def paths(self, config: Config) -> list[Path]:
        return [
            *filter(None, (self.image, self.picture(config), self.report, self.estimates)),
            *self.exports,
        ]


def run(
    scan: Path,
    background: Path | None,
    targets: ImageTargets,
    config: Config,
    context: Context,
    command: str,
    keep: Path | None = None,
) -> Verdict:
    inputs = input_files(config, scan, background)
    kept = {stage: keep / name for stage, name in KEPT_NAMES.items()} if keep else {}
    outputs = Outputs([*targets.paths(config), *kept.values()], [*inputs, *config.sources])
    with outputs, ExitStack() as files, naming_errors(scan, config):
        load_denoiser_weights(config, context)  # refuse missing ones before any work
        signal, header = open_signal(files, scan, background, config, context)
        record = Record(header, config.values(), Provenance().then(command, inputs))
        pipeline = Pipeline(signal, config, context)
        if keep and not has_core_stage(signal.sequence):
            context.warn("This scan has no core stage, so no core.h5 is kept.")
            outputs.drop(kept.pop("core"))
        for stage, path in kept.items():
            write_stage(outputs, path, stage, pipeline, record)
        if "core" in kept:  # read back, so that a series passes through the core stage once
            stored = intermediates.read_stage(
                files.enter_context(open_file(outputs.draft(kept["core"])))
            )
            pipeline = Pipeline(signal, config, context, pipeline.estimates, stored.core)
        return save(outputs, targets, pipeline, record)


def write_stage(
    outputs: Outputs, path: Path, stage: str, pipeline: Pipeline, record: Record
) -> None:
    """The intermediate file of "preprocess", "adapt" or "core"."""
    content = intermediates.Intermediate(
        stage,
        pipeline.signal,
        pipeline.estimates,
        pipeline.findings(stage),
        None if stage == "preprocess" else pipeline.adapted,
        pipeline.core if stage == "core" else None,
    )
    intermediates.write_intermediate(outputs, path, content, record, pipeline.context)


def save(outputs: Outputs, targets: ImageTargets, pipeline: Pipeline, record: Record) -> Verdict:
    """Write the image, then all the rest from that file, so that a series is computed once."""
    config, context = pipeline.config, pipeline.context
    write_image(outputs, targets.image, pipeline.image, record, context)
    with _written(outputs, targets.image) as image:
        name = record.provenance.scan_name
        if picture := targets.picture(config):
            outputs.write(picture, drawing.png(image_pictures.picture(image, name)))
        provenance = record.provenance.finished(context)
        for path in targets.exports:
            write_export(outputs, path, image, name, provenance, targets.underlay)
        if targets.estimates:
            outputs.write(targets.estimates, estimates_as_yaml(config, image, name))
        if targets.report:
            from mpirecon.figures.report import SignalCheck, report  # jinja2 takes time to import

            signal = pipeline.steady
            check = SignalCheck(
                signal, pipeline.diagnosis.fitted, signal.kept & pipeline.model.bins
            )
            outputs.write(targets.report, report(name, image, provenance, targets.underlay, check))
    return pipeline.diagnosis.verdict


@contextmanager
def _written(outputs: Outputs, path: Path) -> Iterator[Image]:
    with open_file(outputs.draft(path)) as file:
        yield read_image(file)
