"""`run`: a scan to an image and whatever else is asked for."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from mpirecon.commands.derived_files import files_with_stem
from mpirecon.commands.export import SUFFIXES, check_export_name, read_underlay, write_export
from mpirecon.commands.inputs import input_files, opened_scan
from mpirecon.commands.stage_pictures import STAGE_PICTURE, stage_picture
from mpirecon.config.model import Config
from mpirecon.config.tracer_file import is_tracer_file
from mpirecon.context import Context, log
from mpirecon.data.anatomy import Anatomy
from mpirecon.data.image import Image
from mpirecon.data.verdict import Verdict
from mpirecon.errors import InputError
from mpirecon.figures import drawing, image_pictures
from mpirecon.figures.image_pictures import Style
from mpirecon.figures.signal_pictures import SignalCheck
from mpirecon.io.formats import intermediates
from mpirecon.io.formats.exports import check_tracers
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image, read_record, write_image
from mpirecon.io.formats.provenance import Record
from mpirecon.io.formats.saved_config import estimates_as_yaml
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import (
    IMAGE,
    PICTURE,
    REPORT,
    STAGE,
    OutputKind,
    picture_beside,
    usual_picture,
)
from mpirecon.methods.three_stage.angles import has_core_stage
from mpirecon.pipeline import Pipeline

KEPT_NAMES = {"preprocess": "signal.h5", "adapt": "adapted.h5", "core": "core.h5"}


@dataclass(frozen=True)
class ImageTargets:
    """Where the image goes, and the files to be made from it.

    is_named: whether the user chose these names, as opposed to a batch.
    """

    image: Path
    report: Path | None = None
    exports: tuple[Path, ...] = ()
    estimates: Path | None = None
    anatomy: Path | None = None
    is_named: bool = True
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
        return picture_beside(self.image, PICTURE) if config.output.picture else None

    def paths(self, config: Config) -> list[Path]:
        return [
            *filter(None, (self.image, self.picture(config), self.report, self.estimates)),
            *self.exports,
        ]

    def unnamed(self) -> dict[Path, OutputKind]:
        """Map derived paths to their kinds, including both possible names of the picture."""
        pictures = {usual_picture(self.image), self.image.parent / f"{self.image.name}.png"}
        kinds = dict.fromkeys(pictures - {*self.exports}, PICTURE)
        if not self.is_named:
            kinds |= {self.image: IMAGE} | ({self.report: REPORT} if self.report else {})
        return kinds

    def outputs(self, config: Config, inputs: Iterable[Path], kept: Iterable[Path] = ()) -> Outputs:
        """Prepare the atomic writing of all targets, and of the `kept` files of the stages."""
        for path in self.exports:
            check_tracers(
                path, len(config.particles.tracer or config.particles.system_matrix or ())
            )
        stages = dict.fromkeys(kept, STAGE)
        stages |= {
            path.with_suffix(".png"): STAGE_PICTURE for path in stages if config.output.picture
        }
        return Outputs(
            [*self.paths(config), *stages], [*inputs, *config.sources], self.unnamed() | stages
        )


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
    with (
        targets.outputs(config, inputs, kept.values()) as outputs,
        opened_scan(scan, background, config, context, command, inputs) as (pipeline, record),
        ExitStack() as files,
    ):
        if keep and not has_core_stage(pipeline.signal.sequence):
            context.warn("This scan has no core stage, so no core.h5 is kept.")
            outputs.drop(path := kept.pop("core"))
            if config.output.picture:
                outputs.drop(path.with_suffix(".png"))
        for stage, path in kept.items():
            write_stage(outputs, path, path.with_suffix(".png"), stage, pipeline, record)
        if "core" in kept:  # read back, so that a series passes through the core stage once
            file = files.enter_context(open_file(outputs.draft(kept["core"])))
            pipeline.stored_core = intermediates.read_stage(file).core
        return save(outputs, targets, pipeline, record)


def write_stage(
    outputs: Outputs, path: Path, picture: Path, stage: str, pipeline: Pipeline, record: Record
) -> None:
    """Write the intermediate file of "preprocess", "adapt" or "core", and its picture."""
    content = intermediates.Intermediate(
        stage,
        pipeline.signal,
        pipeline.estimates,
        pipeline.findings(stage),
        None if stage == "preprocess" else pipeline.adapted,
        pipeline.core if stage == "core" else None,
    )
    intermediates.write_intermediate(outputs, path, content, record, pipeline.context)
    if pipeline.config.output.picture:
        outputs.write(picture, drawing.png(stage_picture(outputs.draft(path))))


def save(outputs: Outputs, targets: ImageTargets, pipeline: Pipeline, record: Record) -> Verdict:
    signal, image = pipeline.steady, pipeline.image
    used = signal.kept & pipeline.model.bins
    check = SignalCheck(signal, pipeline.diagnosis.fitted, used) if targets.report else None
    save_image(outputs, targets, image, record, pipeline.config, pipeline.context, check)
    return pipeline.diagnosis.verdict


def save_image(
    outputs: Outputs,
    targets: ImageTargets,
    image: Image,
    record: Record,
    config: Config,
    context: Context,
    check: SignalCheck | None = None,
) -> None:
    """Write the image, then all the rest from that file, so that a series is computed once."""
    write_image(outputs, targets.image, image, record, context)
    with open_file(outputs.draft(targets.image)) as file:
        image = read_image(file, bool(targets.exports or targets.estimates or targets.report))
        name = record.provenance.scan_name
        if picture := targets.picture(config):
            outputs.write(picture, drawing.png(image_pictures.picture(image, name)), PICTURE)
        header = read_record(file).header if targets.exports else {}
        record = Record(header, record.parameters, record.provenance.finished(context))
        for path in targets.exports:
            write_export(outputs, path, image, name, record, Style(anatomy=targets.underlay))
        if targets.estimates:
            text = estimates_as_yaml(config, image, name, targets.estimates.parent)
            outputs.write(targets.estimates, text)
        if targets.report:
            from mpirecon.figures.report import report  # jinja2 takes time to import

            page = report(name, image, record.provenance, targets.underlay, check)
            outputs.write(targets.report, page, None if targets.underlay else REPORT)
    _warn_of_stale(targets, config)


def _warn_of_stale(targets: ImageTargets, config: Config) -> None:
    """Warn of earlier exports that are not made again. They stay, since the user named them."""
    if targets.is_named and os.path.exists(targets.image):
        handled = {*map(os.path.abspath, [*targets.paths(config), *targets.unnamed()])}
        for path in files_with_stem(targets.image):
            if os.path.abspath(path) not in handled:
                log.warning(
                    "%s was not updated and may show the earlier image; export it again.", path
                )
