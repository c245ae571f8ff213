"""The stage commands: one step of the chain, from file to file."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpirecon.calibration.debye.self_calibration import with_tau
from mpirecon.commands.inputs import input_files, naming_errors, open_signal
from mpirecon.commands.reconstruct import ImageTargets, save, write_stage
from mpirecon.config.loading import Layer, Setting, build_config, mapping_layer
from mpirecon.config.model import MODEL_KEYS, Config
from mpirecon.context import Context
from mpirecon.data.verdict import Verdict
from mpirecon.errors import InputError
from mpirecon.io.formats import intermediates
from mpirecon.io.formats.hdf5 import Reader, open_file
from mpirecon.io.formats.intermediates import STAGES
from mpirecon.io.formats.provenance import Provenance, Record
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.portable_paths import relocated
from mpirecon.pipeline import SIGNAL_SECTIONS, Pipeline, load_denoiser_weights
from mpirecon.preprocess.selection import gradient_factors

STAGE_OF_SECTION = {"preprocess": "preprocess", "adapt": "adapt", "grid": "core", "core": "core"}
SHARED_KEYS = ("particles.diameter", "particles.saturation_magnetization", "particles.temperature")
GRADIENT_KEYS = ("preprocess.gradient_scale", "preprocess.flip_axes")


def run_preprocess(
    scan: Path,
    background: Path | None,
    output: Path,
    config: Config,
    context: Context,
    command: str,
) -> None:
    inputs = input_files(config, scan, background, sections=SIGNAL_SECTIONS)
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
    """Run the stage "adapt" or "core" on the file of the stage before it."""
    with open_file(source) as file:
        before, config, record, inputs = _continue(
            file, stage, from_file, assigned, context, command
        )
        with Outputs([output], inputs) as outputs, naming_errors(source, config):
            write_stage(outputs, output, stage, _resumed(file, before, config, context), record)


def run_deconvolve(
    source: Path,
    targets: ImageTargets,
    from_file: Layer,
    assigned: Layer,
    context: Context,
    command: str,
) -> tuple[Config, Verdict]:
    with open_file(source) as file:
        before, config, record, inputs = _continue(
            file, "deconvolve", from_file, assigned, context, command
        )
        with (
            targets.outputs(config, inputs) as outputs,
            naming_errors(source, config),
        ):
            return config, save(outputs, targets, _resumed(file, before, config, context), record)


def _resumed(file: Reader, before: Config, config: Config, context: Context) -> Pipeline:
    """Build a pipeline from the results in `file`, made with the parameters `before`."""
    stored = intermediates.read_stage(file)
    signal, estimates, core = stored.signal, stored.estimates, stored.core
    if any(config.values()[key] != before.values()[key] for key in MODEL_KEYS):
        scale = gradient_factors(config.preprocess) / gradient_factors(before.preprocess)
        sequence = replace(signal.sequence, gradient=signal.sequence.gradient * scale)
        signal, core = replace(signal, sequence=sequence), None  # its grid suits the earlier model
    if stored.stage == "preprocess":
        estimates = with_tau(signal, estimates, config, context)
    if config.particles.diameter != "auto":
        fit = replace(estimates.fit, diameter_origin="given")
        estimates = replace(estimates, diameter=config.particles.diameter, fit=fit)
    return Pipeline(signal, config, context, estimates, core)


def _continue(
    file: Reader, stage: str, from_file: Layer, assigned: Layer, context: Context, command: str
) -> tuple[Config, Config, Record, list[Path]]:
    """Merge the stored and the new parameters for `stage`.

    Returns the earlier config, the new one, the record, and the files that must not be overwritten.
    """
    done = intermediates.check_stage(file, stage)
    record = intermediates.read_record(file)
    stored = mapping_layer(_with_moved_files(record, file.path.parent), f"{file.path}, /parameters")
    previous = build_config(stored)
    before, wanted = previous.values(), build_config(stored, from_file, assigned).values()
    resolved = intermediates.read_findings(file, "findings").resolved
    settled = {}
    for key in (key for key in wanted if wanted[key] != before[key]):
        section = key.partition(".")[0]
        owner = STAGE_OF_SECTION.get(section, "deconvolve")
        if key == "scanner.field" and {wanted[key], before[key]} - {None, "linear"}:
            owner = "preprocess"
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
                f"{from_file[key].location}: {problem}. That value stays; run "
                f"'{owner}' again to change it."
            )
            settled[key] = stored.get(key, Setting(before[key], str(file.path)))
    config = build_config(stored, from_file, assigned, settled)
    if config.calibration_files != previous.calibration_files:
        config = build_config(_chosen_by_user(stored, previous), from_file, assigned, settled)
        _check_implied_settings(config, previous, file.path)
    if stage == "deconvolve" and done != "core" and config.deconvolve.data_term != "signal":
        raise InputError(
            f"{file.path}: this is the output of '{done}', but deconvolve.data_term "
            f"{config.deconvolve.data_term} reads the output of 'core'; run the stages up to that"
        )
    earlier = [Path(name) for name in record.provenance.inputs]
    read: list[Path] = []
    if stage == "deconvolve":
        load_denoiser_weights(config, context)  # which fetches them, or says how to
        read = input_files(config, sections=("particles", "scanner", "deconvolve"))
    provenance = record.provenance.then(command, [file.path, *read])
    record = Record(record.header, config.values(), provenance)
    return previous, config, record, [*input_files(config, file.path), *earlier, *config.sources]


def _with_moved_files(record: Record, folder: Path) -> dict[str, Any]:
    """Return the stored parameters, with new paths for files that moved with the stage's file."""

    def found(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(found, value)]
        is_text = isinstance(value, str)
        return relocated(value, record.provenance.inputs.get(value), folder) if is_text else value

    return {key: found(value) for key, value in record.parameters.items()}


def _chosen_by_user(stored: Layer, before: Config) -> Layer:
    """Drop the keys of `preprocess` that are defaults or came from the calibration."""
    defaults = build_config({key: stored[key] for key in MODEL_KEYS if key in stored})
    implied = defaults.values("preprocess").items() & before.values("preprocess").items()
    return {key: setting for key, setting in stored.items() if key not in dict(implied)}


def _check_implied_settings(config: Config, before: Config, source: Path) -> None:
    """Refuse a new calibration that changes keys of `preprocess`, which has already run.

    Only the gradient may change, and only if no model transfer function was fitted with it.
    """
    free = () if config.preprocess.model_transfer_function else GRADIENT_KEYS
    option = "--scanner" if config.scanner.calibration else "--tracer"
    remedy = f"with {option}" if config.calibration_files else "without the calibration"
    for key, value in config.values("preprocess").items():
        if key not in free and value != before.values()[key]:
            raise InputError(
                f"{config.locations.get(key, source)}: {key} belongs to 'preprocess', which has "
                f"already run with another value; run that again {remedy}"
            )
