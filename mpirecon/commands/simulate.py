"""`simulate`: parameters to a scan and its ground truth."""

from pathlib import Path

from mpirecon.commands.inputs import naming_errors
from mpirecon.commands.simulation_files import read_phantom, write_scan
from mpirecon.config.model import KEYS, Config
from mpirecon.context import Context
from mpirecon.io.atomic import Outputs
from mpirecon.io.image_file import write_truth
from mpirecon.io.provenance import Provenance
from mpirecon.simulation.scanner import simulate


def truth_path(scan: Path) -> Path:
    return scan.parent / f"{scan.stem}.truth.h5"


def run_simulate(output: Path, config: Config, context: Context, command: str) -> list[Path]:
    """Returns the files written."""
    for key, place in config.places.items():
        if place in ("--set", "parameters") and not key.startswith(
            ("particles", "grid", "simulate")
        ):
            twin = f"simulate.{key.partition('.')[2]}"
            context.warn(
                f"{key} does not change a simulation." + f" Did you mean {twin}?" * (twin in KEYS)
            )
    inputs = [Path(name) for names in config.files("simulate").values() for name in names]
    written = [output] if config.simulate.calibration else [output, truth_path(output)]
    with (
        Outputs(written, [*inputs, *config.sources]) as outputs,
        naming_errors(output, config),
    ):
        simulation = simulate(config, read_phantom(inputs[0]) if inputs else None)
        provenance = Provenance().then(command, inputs)
        write_scan(outputs, output, simulation, config, provenance, context)
        if simulation.truth is not None:
            write_truth(
                outputs,
                written[1],
                simulation.truth,
                config.values("particles", "simulate"),
                provenance,
                context,
            )
    return written
