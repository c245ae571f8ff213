"""`simulate`: parameters to a scan and its ground truth."""

import re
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
    unused = {
        "tau|size_spread|relaxation_field": (settings.tracer, "with simulate.tracer"),
        "concentration": (settings.iron, "with simulate.iron"),
        "snr": (settings.noise, "with simulate.noise"),
        "sample_center": (settings.sample_centers, "with simulate.sample_centers"),
        "angles|first_angle": (not settings.line, "unless simulate.line is set"),
        "motion_(?!rate).*": (not settings.motion_rate, "unless simulate.motion_rate is set"),
        "stray_(level|frames)": (not settings.stray_signals, "without simulate.stray_signals"),
        "tracer_.*": (RANDOM not in (settings.tracer or ()), "unless simulate.tracer is random"),
        "sample_centers?": ("point" not in settings.phantom, "unless simulate.phantom is point"),
    }
    for key, location in config.locations.items():
        section, _, name = key.partition(".")
        is_unrelated = section not in ("particles", "grid", "simulate") or key in MODEL_KEYS
        if is_unrelated and location in ("--set", "parameters"):
            similar = f"simulate.{name}"
            context.warn(
                f"{key} does not change a simulation."
                + f" Did you mean {similar}?" * (similar in KEYS)
            )
        for names, (is_unused, condition) in unused.items():
            if is_unused and re.fullmatch(rf"simulate\.({names})", key):
                context.warn(f"{key} is not used {condition}.")
