"""`simulate`: parameters to a scan and its ground truth."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpirecon.commands.inputs import naming_errors
from mpirecon.commands.simulation_files import read_given, write_scan
from mpirecon.config.model import KEYS, MODEL_KEYS, Config
from mpirecon.config.simulation import RANDOM
from mpirecon.context import Context
from mpirecon.io.formats.image_file import write_truth
from mpirecon.io.formats.provenance import Provenance
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import TRUTH
from mpirecon.simulation.faults import Faults
from mpirecon.simulation.scanner import simulate
from mpirecon.simulation.scene import Given

PAPER_MODEL = ("simulate.tau", "simulate.size_spread", "simulate.relaxation_field")


def truth_path(scan: Path) -> Path:
    return scan.parent / f"{scan.stem}.truth.h5"


def run_simulate(output: Path, config: Config, context: Context, command: str) -> list[Path]:
    """Simulate a scan, write it with its ground truth, and return the files written."""
    _warn_of_unused(config, context)
    inputs = [Path(name) for names in config.files("simulate").values() for name in names]
    written = [output] if config.simulate.is_calibration else [output, truth_path(output)]
    with (
        Outputs(written, [*inputs, *config.sources], {truth_path(output): TRUTH}) as outputs,
        naming_errors(output, config),
    ):
        given = read_given(config)
        simulation = simulate(config, given, context)
        provenance = Provenance().then(command, inputs)
        write_scan(outputs, output, simulation, config, provenance, context)
        if simulation.truth is not None:
            write_truth(
                outputs,
                written[1],
                simulation.truth,
                _true_values(config, simulation.scene.faults, given),
                provenance,
                context,
            )
    return written


def _true_values(config: Config, faults: Faults, given: Given) -> dict[str, Any]:
    """Collect the simulation's parameters, with the randomly drawn values in place of `auto`."""
    values = config.values("particles", "simulate")
    values |= {f"simulate.{name}": value for name, value in asdict(faults).items()}
    species = [repr(species) for found in given.tracers for species in found.tracer.species]
    return values | ({"simulate.species": species} if species else {})


def _warn_of_unused(config: Config, context: Context) -> None:
    settings = config.simulate
    for key, location in config.locations.items():
        section, _, name = key.partition(".")
        is_unrelated = section not in ("particles", "grid", "simulate") or key in MODEL_KEYS
        if is_unrelated and location in ("--set", "parameters"):
            similar = f"simulate.{name}"
            context.warn(
                f"{key} does not change a simulation."
                + f" Did you mean {similar}?" * (similar in KEYS)
            )
        elif settings.tracer and key in PAPER_MODEL:
            context.warn(f"{key} is not used, since simulate.tracer describes the particles.")
        elif not settings.line and key in ("simulate.angles", "simulate.first_angle"):
            context.warn(f"{key} is not used unless simulate.line is set.")
        elif (
            not settings.motion_rate
            and key.startswith("simulate.motion_")
            and name != "motion_rate"
        ):
            context.warn(f"{key} is not used unless simulate.motion_rate is set.")
        elif not settings.stray_signals and name in ("stray_level", "stray_frames"):
            context.warn(f"{key} is not used unless simulate.stray_signals is set.")
        elif key.startswith("simulate.tracer_") and RANDOM not in (settings.tracer or ()):
            context.warn(f"{key} is not used unless simulate.tracer is random.")
        elif key == "simulate.sample_center" and "point" not in settings.phantom:
            context.warn(f"{key} is not used unless simulate.phantom is point.")
