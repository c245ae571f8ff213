"""The stage commands: one step of the chain, from file to file."""

from contextlib import ExitStack
from pathlib import Path

from mpirecon import pipeline
from mpirecon.commands.reconstruct import ImageTargets, save
from mpirecon.config.loading import Layer, build_config, mapping_layer
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.signal import CoreResponse, Signal
from mpirecon.errors import InputError
from mpirecon.io import intermediates
from mpirecon.io.atomic import Outputs
from mpirecon.io.hdf5 import Reader, open_file
from mpirecon.io.intermediates import STAGES, Record
from mpirecon.io.provenance import Provenance
from mpirecon.methods.imaging import deconvolve
from mpirecon.methods.three_stage.adapt import adapt
from mpirecon.methods.three_stage.core import core

STAGE_OF_SECTION = {"preprocess": "preprocess", "adapt": "adapt", "grid": "core", "core": "core"}


def run_preprocess(
    scan: Path,
    background: Path | None,
    output: Path,
    config: Config,
    context: Context,
    command: str,
) -> None:
    inputs = [
        *filter(None, (scan, background)),
        *(Path(name) for names in config.files("preprocess").values() for name in names),
    ]
    with (
        Outputs([output], [*inputs, *config.sources]) as outputs,
        ExitStack() as files,
        pipeline.naming_errors(scan, config),
    ):
        signal, header = pipeline.open_signal(files, scan, background, config, context)
        record = Record(header, config.values(), Provenance().then(command, inputs))
        intermediates.write_intermediate(outputs, output, "preprocess", signal, record, context)


def run_middle(
    stage: str,
    source: Path,
    output: Path,
    from_file: Layer,
    assigned: Layer,
    context: Context,
    command: str,
) -> None:
    """`stage` is adapt or core."""
    with open_file(source) as file:
        config, record, inputs = _continue(file, stage, from_file, assigned, context, command)
        with Outputs([output], inputs) as outputs, pipeline.naming_errors(source, config):
            signal = intermediates.read_signal(file)
            result: Signal | CoreResponse = (adapt if stage == "adapt" else core)(
                signal, config, context
            )
            intermediates.write_intermediate(outputs, output, stage, result, record, context)


def run_deconvolve(
    source: Path,
    targets: ImageTargets,
    from_file: Layer,
    assigned: Layer,
    context: Context,
    command: str,
) -> Config:
    with open_file(source) as file:
        config, record, inputs = _continue(
            file, "deconvolve", from_file, assigned, context, command
        )
        with (
            Outputs(targets.paths(config), inputs) as outputs,
            pipeline.naming_errors(source, config),
        ):
            response = intermediates.read_core(file)
            result = deconvolve(response, config, context, pipeline.load_weights(config, context))
            save(outputs, targets, response, result, record, config, context)
    return config


def _continue(
    file: Reader, stage: str, from_file: Layer, assigned: Layer, context: Context, command: str
) -> tuple[Config, Record, list[Path]]:
    """The parameters and record for `stage`, and every file that it must not overwrite."""
    intermediates.check_stage(file, stage)
    record = intermediates.read_record(file)
    stored = mapping_layer(record.parameters, f"{file.path}, /parameters")
    before, wanted = (
        build_config(stored).values(),
        build_config(stored, from_file, assigned).values(),
    )
    resolved = intermediates.read_findings(file, "findings").resolved
    settled = {}
    for key in (key for key in wanted if wanted[key] != before[key]):
        section = key.partition(".")[0]
        owner = STAGE_OF_SECTION.get(section, "deconvolve")
        if section == "particles":
            context.warn(
                f"{key} differs from the {before[key]:g} that the stages before this one used."
            )
        elif STAGES.index(owner) < STAGES.index(stage):
            problem = (
                f"{key} belongs to '{owner}', which has already run with "
                f"{resolved.get(key, before[key])}"
            )
            # One parameter file often serves the whole chain, but --set is meant for this command.
            if key in assigned:
                raise InputError(f"--set: {problem}; run '{owner}' again to change it")
            context.warn(
                f"{from_file[key].place}: {problem}. That value stays; run "
                f"'{owner}' again to change it."
            )
            settled[key] = stored[key]
    config = build_config(stored, from_file, assigned, settled)
    earlier = [Path(name) for name in record.provenance.inputs]
    record = Record(record.header, config.values(), record.provenance.then(command, [file.path]))
    return config, record, [*pipeline.input_files(config, file.path), *earlier, *config.sources]
