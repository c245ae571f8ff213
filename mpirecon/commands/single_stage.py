"""The stage commands: one step of the chain, from file to file."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpirecon.calibration.debye.self_calibration import with_tau
from mpirecon.commands.inputs import input_files, naming_errors, open_signal
from mpirecon.commands.reconstruct import ImageTargets, save, write_stage
from mpirecon.config.loading import Layer, build_config, mapping_layer
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.verdict import Verdict
from mpirecon.errors import InputError
from mpirecon.io.formats import intermediates
from mpirecon.io.formats.hdf5 import Reader, open_file
from mpirecon.io.formats.intermediates import STAGES
from mpirecon.io.formats.provenance import Provenance, Record
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.portable_paths import relocated
from mpirecon.pipeline import Pipeline, load_denoiser_weights

STAGE_OF_SECTION = {"preprocess": "preprocess", "adapt": "adapt", "grid": "core", "core": "core"}
SHARED_KEYS = ("particles.diameter", "particles.saturation_magnetization", "particles.temperature")


def run_preprocess(
    scan: Path,
    background: Path | None,
    output: Path,
    config: Config,
    context: Context,
    command: str,
) -> None:
    inputs = input_files(config, scan, background, sections=("preprocess", "particles"))
    with (
        Outputs([output], [*inputs, *config.sources]) as outputs,
        ExitStack() as files,
        naming_errors(scan, config),
    ):
        signal, header = open_signal(files, scan, background, config, context)
        record = Record(header, config.values(), Provenance().then(command, inputs))
        write_stage(outputs, output, "preprocess", Pipeline(signal, config, context), record)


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
        with Outputs([output], inputs) as outputs, naming_errors(source, config):
            write_stage(outputs, output, stage, _resumed(file, config, context), record)


def run_deconvolve(
    source: Path,
    targets: ImageTargets,
    from_file: Layer,
    assigned: Layer,
    context: Context,
    command: str,
) -> tuple[Config, Verdict]:
    with open_file(source) as file:
        config, record, inputs = _continue(
            file, "deconvolve", from_file, assigned, context, command
        )
        with (
            targets.outputs(config, inputs) as outputs,
            naming_errors(source, config),
        ):
            return config, save(outputs, targets, _resumed(file, config, context), record)


def _resumed(file: Reader, config: Config, context: Context) -> Pipeline:
    """The chain, with the results that `file` holds."""
    stored = intermediates.read_stage(file)
    estimates = stored.estimates
    if stored.stage == "preprocess":
        estimates = with_tau(stored.signal, estimates, config, context)
    if config.particles.diameter != "auto":
        fit = replace(estimates.fit, diameter_origin="given")
        estimates = replace(estimates, diameter=config.particles.diameter, fit=fit)
    return Pipeline(stored.signal, config, context, estimates, stored.core)


def _continue(
    file: Reader, stage: str, from_file: Layer, assigned: Layer, context: Context, command: str
) -> tuple[Config, Record, list[Path]]:
    """The parameters and record for `stage`, and every file that it must not overwrite."""
    done = intermediates.check_stage(file, stage)
    record = intermediates.read_record(file)
    stored = mapping_layer(_with_moved_files(record, file.path.parent), f"{file.path}, /parameters")
    before, wanted = (
        build_config(stored).values(),
        build_config(stored, from_file, assigned).values(),
    )
    resolved = intermediates.read_findings(file, "findings").resolved
    settled = {}
    for key in (key for key in wanted if wanted[key] != before[key]):
        section = key.partition(".")[0]
        owner = STAGE_OF_SECTION.get(section, "deconvolve")
        if key in SHARED_KEYS:
            used = resolved.get(key, before[key])
            context.warn(f"{key} differs from the {used:g} that the stages before this one used.")
        elif STAGES.index(owner) <= STAGES.index(done):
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
    if config.particles.tracer != before["particles.tracer"]:
        _check_tracer_settings(config, before)
    if stage == "deconvolve" and done != "core" and config.deconvolve.data_term != "signal":
        raise InputError(
            f"{file.path}: this is the output of '{done}', but deconvolve.data_term "
            f"{config.deconvolve.data_term} reads the output of 'core'; run the stages up to that"
        )
    earlier = [Path(name) for name in record.provenance.inputs]
    read: list[Path] = []
    if stage == "deconvolve":
        load_denoiser_weights(config, context)  # which fetches them, or says how to
        read = input_files(config, sections=("particles", "deconvolve"))
    provenance = record.provenance.then(command, [file.path, *read])
    record = Record(record.header, config.values(), provenance)
    return config, record, [*input_files(config, file.path), *earlier, *config.sources]


def _with_moved_files(record: Record, folder: Path) -> dict[str, Any]:
    """The stored parameters, with the files that have moved together with the stage's file."""

    def found(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(found, value)]
        is_text = isinstance(value, str)
        return relocated(value, record.provenance.inputs.get(value), folder) if is_text else value

    return {key: found(value) for key, value in record.parameters.items()}


def _check_tracer_settings(config: Config, before: dict[str, Any]) -> None:
    """A tracer file may correct the gradient, which is too late once `preprocess` has run."""
    implied = build_config(mapping_layer({"particles.tracer": config.particles.tracer}, "--tracer"))
    for key, value in implied.values("preprocess").items():
        if key in implied.places and value != before[key]:
            raise InputError(
                f"{implied.places[key]}: {key} belongs to 'preprocess', which has already run; "
                "run that again with --tracer"
            )
