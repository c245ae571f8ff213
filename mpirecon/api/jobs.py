"""The functions of the Python interface."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpirecon.arrays import Array
from mpirecon.commands import reconstruct as reconstruct_job
from mpirecon.commands.inputs import naming_errors, open_signal
from mpirecon.commands.simulate import run_simulate
from mpirecon.config.loading import build_config, file_layer, mapping_layer
from mpirecon.config.model import Config
from mpirecon.data.image import Image
from mpirecon.io import image_file
from mpirecon.io.hdf5 import open_file
from mpirecon.pipeline import Pipeline
from mpirecon.runtime import running

PathLike = str | os.PathLike[str]
Configs = PathLike | list[PathLike] | None
Parameters = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """An image in scanner coordinates.

    data: float32 (frames, x, y, z), in `unit`; several `tracers` add a last axis.
    verdict: "good", "doubtful" or "bad", with its reason and remedy in `advice`; None if unknown.
    fov, center: (3,) m. times: (frames,) s.
    parameters: the values used, by `section.key`. uncertainty: the standard deviation of each
    that was estimated.
    """

    data: Array
    unit: str
    fov: Array
    center: Array
    times: Array
    parameters: dict[str, Any]
    uncertainty: dict[str, Any]
    warnings: list[str]
    tracers: tuple[str, ...] = ("tracer",)
    verdict: str | None = None
    advice: str = ""


def reconstruct(
    scan: PathLike,
    *,
    background: PathLike | None = None,
    config: Configs = None,
    parameters: Parameters | None = None,
    threads: int | None = None,
    device: str = "cpu",
) -> Reconstruction:
    """Reconstruct an MDF scan in memory.

    `config` is a parameter file, a stock config's name, or a list. `parameters` overrides it, as in
    {"adapt.tau": "2 us"}. Raises InputError for a file or parameter that cannot be used.
    """
    settings = _config(config, parameters)
    with (
        running(threads, device) as context,
        ExitStack() as files,
        naming_errors(Path(scan), settings),
    ):
        signal, _ = open_signal(files, Path(scan), _optional(background), settings, context)
        return _in_memory(Pipeline(signal, settings, context).image, context.warnings)


def run(
    scan: PathLike,
    output: PathLike,
    *,
    background: PathLike | None = None,
    config: Configs = None,
    parameters: Parameters | None = None,
    report: PathLike | None = None,
    threads: int | None = None,
    device: str = "cpu",
) -> None:
    """Like `reconstruct`, but streams the image to the MDF `output`, as `mpirecon run` does."""
    targets = reconstruct_job.ImageTargets(Path(output), _optional(report))
    with running(threads, device) as context:
        command = f"mpirecon.run({os.fspath(scan)!r}, {os.fspath(output)!r})"
        reconstruct_job.run(
            Path(scan),
            _optional(background),
            targets,
            _config(config, parameters),
            context,
            command,
        )


def simulate(
    output: PathLike, *, config: Configs = None, parameters: Parameters | None = None
) -> None:
    """Write a simulated scan to `output`, and its ground truth to NAME.truth.h5 beside it."""
    with running() as context:
        run_simulate(
            Path(output),
            _config(config, parameters),
            context,
            f"mpirecon.simulate({os.fspath(output)!r})",
        )


def load(path: PathLike) -> Reconstruction:
    """Read an MDF image, or a ground truth that `simulate` wrote."""
    with open_file(Path(path)) as file:
        provenance = image_file.read_provenance(file)
        return _in_memory(image_file.read_image(file), provenance.warnings if provenance else [])


def _config(config: Configs, parameters: Parameters | None) -> Config:
    return build_config(
        file_layer(*(config if isinstance(config, list) else [config])),
        mapping_layer(parameters or {}, "parameters"),
    )


def _optional(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)


def _in_memory(image: Image, warnings: list[str]) -> Reconstruction:
    grid, findings = image.grid, image.findings
    return Reconstruction(
        image.frames.all(),
        image.unit,
        grid.fov,
        grid.centre,
        image.timing.times,
        findings.resolved,
        findings.uncertainty,
        warnings,
        image.names,
        image.verdict.level if image.verdict else None,
        image.verdict.advice if image.verdict else "",
    )
