"""The functions of the Python interface."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpirecon.api.problem import LinearProblem, whitened_problem
from mpirecon.api.result import PathLike, Reconstruction, in_memory
from mpirecon.arrays import Array
from mpirecon.commands import reconstruct as reconstruct_job
from mpirecon.commands.inputs import input_files, naming_errors, open_signal
from mpirecon.commands.simulate import run_simulate
from mpirecon.config.loading import build_config, file_layer, mapping_layer
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.errors import InputError
from mpirecon.io.formats import image_file
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.mdf.header import Header
from mpirecon.io.formats.provenance import Provenance, Record
from mpirecon.pipeline import Pipeline
from mpirecon.runtime import running

Configs = PathLike | list[PathLike] | None
Parameters = Mapping[str, Any]


def reconstruct(
    scan: PathLike,
    *,
    background: PathLike | None = None,
    config: Configs = None,
    parameters: Parameters | None = None,
    threads: int | None = None,
    device: str = "cpu",
    denoiser: Callable[[Array, float], Array] | None = None,
) -> Reconstruction:
    """Reconstruct an MDF scan or a Bruker scan folder in memory.

    `config` is a parameter file, a stock config's name, or a list. `parameters` overrides it, as in
    {"adapt.tau": "2 us"}. `denoiser(image, sigma)` replaces `deconvolve.denoiser`. Raises
    InputError for a file or parameter that cannot be used.
    """
    settings, paths = _config(config, parameters), (Path(scan), _optional(background))
    if denoiser and settings.deconvolve.solver == "kaczmarz":
        raise InputError("denoiser: the kaczmarz solver uses none; choose another solver")
    with running(threads, device) as context:
        with _opened(*paths, settings, replace(context, denoiser=denoiser)) as (pipeline, header):
            image = replace(pipeline.image, frames=Frames.of(pipeline.image.frames.all()))
        command = f"mpirecon.reconstruct({os.fspath(scan)!r})"
        provenance = Provenance().then(command, input_files(settings, *paths)).finished(context)
        return in_memory(image, provenance.scan_name, Record(header, settings.values(), provenance))


def linear_problem(
    scan: PathLike,
    *,
    background: PathLike | None = None,
    config: Configs = None,
    parameters: Parameters | None = None,
    threads: int | None = None,
) -> LinearProblem:
    """A scan's whitened data and its model, preprocessed and calibrated as by `reconstruct`."""
    settings = _config(config, parameters)
    with (
        running(threads) as context,
        _opened(Path(scan), _optional(background), settings, context) as (pipeline, _),
    ):
        return whitened_problem(pipeline)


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
) -> str:
    """Stream the image to the MDF `output`, as `mpirecon run` does, and return its verdict."""
    targets = reconstruct_job.ImageTargets(Path(output), _optional(report))
    with running(threads, device) as context:
        command = f"mpirecon.run({os.fspath(scan)!r}, {os.fspath(output)!r})"
        return reconstruct_job.run(
            Path(scan),
            _optional(background),
            targets,
            _config(config, parameters),
            context,
            command,
        ).level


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
        return in_memory(image_file.read_image(file), file.path.name, image_file.read_record(file))


@contextmanager
def _opened(
    scan: Path, background: Path | None, config: Config, context: Context
) -> Iterator[tuple[Pipeline, Header]]:
    with ExitStack() as files, naming_errors(scan, config):
        signal, header = open_signal(files, scan, background, config, context)
        yield Pipeline(signal, config, context), header


def _config(config: Configs, parameters: Parameters | None) -> Config:
    return build_config(
        file_layer(*(config if isinstance(config, list) else [config])),
        mapping_layer(parameters or {}, "parameters"),
    )


def _optional(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)
