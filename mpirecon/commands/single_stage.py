"""The stage commands: one step of the chain, from file to file."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpirecon.calibration.debye.self_calibration import with_tau
from mpirecon.commands.inputs import input_files, naming_errors, opened_scan
from mpirecon.commands.reconstruct import ImageTargets, save, write_stage
from mpirecon.commands.stage_pictures import STAGE_PICTURE
from mpirecon.config.loading import Layer, Setting, build_config, mapping_layer
from mpirecon.config.model import MODEL_KEYS, Config
from mpirecon.config.reconstruction import Core
from mpirecon.context import Context, log
from mpirecon.data.verdict import Verdict
from mpirecon.errors import InputError
from mpirecon.io.formats import intermediates
from mpirecon.io.formats.hdf5 import Reader, open_file
from mpirecon.io.formats.intermediates import STAGES
from mpirecon.io.formats.provenance import Record
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import picture_beside
from mpirecon.io.store.portable_paths import relocated
from mpirecon.pipeline import SIGNAL_SECTIONS, Pipeline, load_denoiser_weights
from mpirecon.preprocess.selection import gradient_factors

STAGE_OF_SECTION = {"preprocess": "preprocess", "adapt": "adapt", "grid": "core", "core": "core"}
SHARED_KEYS = ("particles.diameter", "particles.saturation_magnetization", "particles.temperature")
GRADIENT_KEYS = ("preprocess.gradient_scale", "preprocess.flip_axes")
DATA_TERM = "deconvolve.data_term"
SIGNAL_IS_FITTED = (
    "The image is fitted to the measured signal in %s, not to an adapted one or a core response. "
    f"For the paper's method, %sgive --set {DATA_TERM}=kernels."
)


def run_stage(
    stage: str,
    source: Path,
    background: Path | None,
    output: Path,
    layers: Sequence[Layer],
    context: Context,
    command: str,
) -> list[Path]:
    """Run "preprocess" on a scan, or "adapt" or "core" on the file of the stage before it.

    `layers` are the parameters from files and from --set. Returns the files that were written.
    """
    with ExitStack() as files:
        if stage == "preprocess":
            config = build_config(*layers)
            inputs = input_files(config, source, background, sections=SIGNAL_SECTIONS)
        else:
            file = files.enter_context(open_file(source))
            config = continued_config(file, stage, layers, context)
            record, inputs = _continued_record(file, config, [], command)
        picture = picture_beside(output, STAGE_PICTURE)
        targets = [output, *[picture] * config.output.picture]
        outputs = Outputs(targets, [*inputs, *config.sources], {picture: STAGE_PICTURE})
        with outputs, naming_errors(source, config):
            if stage == "preprocess":
                pipeline, record = files.enter_context(
                    opened_scan(
                        source, background, config, context, command, inputs, for_image=False
                    )
                )
            else:
                pipeline = resumed(file, config, context)
            write_stage(outputs, output, picture, stage, pipeline, record)
    return targets


def run_deconvolve(
    source: Path, targets: ImageTargets, layers: Sequence[Layer], context: Context, command: str
) -> tuple[Config, Verdict]:
    with open_file(source) as file:
        config, done = continued_config(file, "deconvolve", layers, context), file.text("stage")
        if config.deconvolve.data_term != "signal" and done != "core":
            raise InputError(
                f"{source}: this is the output of '{done}', but deconvolve.data_term "
                f"{config.deconvolve.data_term} reads the output of 'core'; run that first"
            )
        if config.deconvolve.data_term != "signal":
            log.info("The core response in %s is deconvolved, as in the paper.", source)
        elif done != "preprocess":
            log.info(SIGNAL_IS_FITTED, source, "" if done == "core" else "run 'core' and ")
        load_denoiser_weights(config, context)  # which fetches them, or says how to
        read = input_files(config, sections=("particles", "scanner", "deconvolve"))
        record, inputs = _continued_record(file, config, read, command)
        with (
            targets.outputs(config, inputs) as outputs,
            naming_errors(source, config),
        ):
            return config, save(outputs, targets, resumed(file, config, context), record)


def resumed(file: Reader, config: Config, context: Context) -> Pipeline:
    """Build a pipeline from the results in a stage's file."""
    before = build_config(_stored_layer(file))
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


def continued_config(file: Reader, stage: str, layers: Sequence[Layer], context: Context) -> Config:
    """Merge the stored and the new parameters for `stage`.

    Whoever has set a parameter of `core` means the paper's method, unless they say otherwise.
    """
    done, stored = intermediates.check_stage(file, stage), _stored_layer(file)
    previous, (from_file, assigned) = build_config(stored), layers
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
    is_free = config.deconvolve.solver != "kaczmarz" and not any(
        map(config.values().get, MODEL_KEYS)
    )
    is_open = config.deconvolve.data_term == "signal" and DATA_TERM not in from_file | assigned
    has_core = done == "core" or any(key.startswith("core.") for key in from_file | assigned)
    if stage == "deconvolve" and has_core and is_free and is_open and config.core != Core():
        return config.changed("deconvolve", data_term="kernels")
    return config


def _continued_record(
    file: Reader, config: Config, read: list[Path], command: str
) -> tuple[Record, list[Path]]:
    """Extend a stage's record, and list the files that must not be overwritten."""
    record = intermediates.read_record(file)
    provenance = record.provenance.then(command, [file.path, *read])
    inputs = [*input_files(config, file.path), *map(Path, record.provenance.inputs)]
    return Record(record.header, config.values(), provenance), inputs


def _stored_layer(file: Reader) -> Layer:
    """Read the stored parameters, with new paths for files that moved with the stage's file."""
    record, folder = intermediates.read_record(file), file.path.parent

    def found(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(found, value)]
        is_text = isinstance(value, str)
        return relocated(value, record.provenance.inputs.get(value), folder) if is_text else value

    values = {key: found(value) for key, value in record.parameters.items()}
    return mapping_layer(values, f"{file.path}, /parameters")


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
