"""`run`: a scan to an image and whatever else is asked for."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpirecon import pipeline
from mpirecon.config.model import Config
from mpirecon.config.saving import estimates_as_yaml
from mpirecon.context import Context
from mpirecon.data.signal import CoreResponse, Image, Signal
from mpirecon.errors import InputError
from mpirecon.io import exports, intermediates
from mpirecon.io.atomic import Outputs
from mpirecon.io.hdf5 import open_file
from mpirecon.io.image_file import read_image, with_parameters, write_image
from mpirecon.io.intermediates import Record
from mpirecon.io.provenance import Provenance
from mpirecon.methods.imaging import Deconvolution, deconvolve
from mpirecon.methods.three_stage.adapt import adapt
from mpirecon.methods.three_stage.core import core

KEPT_NAMES = {"preprocess": "signal.h5", "adapt": "adapted.h5", "core": "core.h5"}


@dataclass(frozen=True)
class ImageTargets:
    """Where the image goes, and the files to be made from it."""

    image: Path
    report: Path | None = None
    exports: tuple[Path, ...] = ()
    estimates: Path | None = None

    def __post_init__(self) -> None:
        if self.image.name.lower().endswith((*exports.SUFFIXES, ".png")):
            raise InputError(
                f"{self.image}: the image is an MDF; name it .mdf, and use "
                "--export for other formats"
            )
        for path in self.exports:
            exports.check_export_name(path)

    def picture(self, config: Config) -> Path | None:
        is_suffix = self.image.suffix.lower() in (".mdf", ".h5", ".hdf", ".hdf5")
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
) -> None:
    inputs = pipeline.input_files(config, scan, background)
    kept = {stage: keep / name for stage, name in KEPT_NAMES.items()} if keep else {}
    outputs = Outputs([*targets.paths(config), *kept.values()], [*inputs, *config.sources])
    with outputs, ExitStack() as files, pipeline.naming_errors(scan, config):
        weights = pipeline.load_weights(config, context)
        signal, header = pipeline.open_signal(files, scan, background, config, context)
        record = Record(header, config.values(), Provenance().then(command, inputs))
        source: CoreResponse | Signal
        if keep:
            _keep_stages(outputs, kept, signal, record, config, context)
            draft = files.enter_context(open_file(outputs.draft(kept["core"])))
            source = intermediates.read_core(draft)
        else:
            source = pipeline.middle_stages(
                signal, config, context, with_core=targets.report is not None
            )
        result = deconvolve(source, config, context, weights)
        save(outputs, targets, source, result, record, config, context)


def _keep_stages(
    outputs: Outputs,
    paths: dict[str, Path],
    signal: Signal,
    record: Record,
    config: Config,
    context: Context,
) -> None:
    adapted = adapt(signal, config, context)
    results: list[Signal | CoreResponse] = [signal, adapted, core(adapted, config, context)]
    for (stage, path), data in zip(paths.items(), results, strict=True):
        intermediates.write_intermediate(outputs, path, stage, data, record, context)


def save(
    outputs: Outputs,
    targets: ImageTargets,
    source: CoreResponse | Signal,
    result: Deconvolution,
    record: Record,
    config: Config,
    context: Context,
) -> None:
    """Write the image, then all the rest from that file, so that a series is computed once."""
    write_image(
        outputs, targets.image, with_parameters(result.image, config.values()), record, context
    )
    with _written(outputs, targets.image) as image:
        name = os.path.basename(next(iter(record.provenance.inputs), ""))
        if picture := targets.picture(config):
            from mpirecon.figures import image_pictures, render  # matplotlib is slow to import

            outputs.write(picture, render.to_bytes(image_pictures.picture(image, name)))
        for path in targets.exports:
            exports.export(outputs, path, image)
        if targets.estimates:
            outputs.write(targets.estimates, estimates_as_yaml(config, image.findings, name))
        if targets.report and isinstance(source, CoreResponse):
            from mpirecon.diagnosis.likelihood import diagnose
            from mpirecon.figures.report import report

            diagnosis = diagnose(source, result, config, context)
            provenance = record.provenance.finished(context)
            outputs.write(targets.report, report(name, source, image, diagnosis, provenance))


@contextmanager
def _written(outputs: Outputs, path: Path) -> Iterator[Image]:
    with open_file(outputs.draft(path)) as file:
        yield read_image(file)
