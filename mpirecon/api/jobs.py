"""The functions of the Python interface."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpirecon.api.calibration import Calibration
from mpirecon.api.problem import LinearProblem, whitened_problem
from mpirecon.api.result import PathLike, Reconstruction, in_memory
from mpirecon.arrays import Array
from mpirecon.commands import reconstruct as reconstruct_job
from mpirecon.commands.calibrate import SampleFacts, calibrated
from mpirecon.commands.images import score_against
from mpirecon.commands.inputs import input_files, opened_scan
from mpirecon.commands.simulate import run_simulate
from mpirecon.config.loading import Layer, build_config, file_layer, mapping_layer
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.errors import InputError
from mpirecon.io.formats.provenance import Record
from mpirecon.io.images import open_image, read_record
from mpirecon.pipeline import Pipeline
from mpirecon.runtime import running

Configs = PathLike | list[PathLike] | None
Parameters = Mapping[str, Any]
Quantities = str | float | Sequence[str | float]
Tracers = Calibration | PathLike | Sequence[Calibration | PathLike] | None


def calibrate(
    scans: PathLike | Sequence[PathLike],
    *,
    sample_size: Quantities | None = None,
    places: Sequence[Quantities] = (),
    iron: str | float | None = None,
    name: str = "tracer",
    objects: bool = False,
    background: PathLike | None = None,
    config: Configs = None,
    parameters: Parameters | None = None,
    threads: int | None = None,
) -> Calibration:
    """Fit scanner and tracer to scans of a small sample, as `mpirecon calibrate` does.

    sample_size: one or three lengths. places: where the sample was, (x, y, z) for each scan.
    iron: in the first scan's sample. Each value is in m or mol, or a text with a unit.
    objects: the scans show objects of any shape instead.
    """
    paths, empty = [Path(scan) for scan in _listed(scans)], _optional(background)
    if not paths:
        raise InputError("scans: the list is empty; give at least one scan")
    facts = SampleFacts.parsed(sample_size, places, iron, name or "tracer", objects)
    settings = _config(config, parameters)
    inputs = [*input_files(settings, *paths, empty), *settings.sources]
    with running(threads) as context:
        found = calibrated(paths, empty, facts, settings, context)
    absolute = tuple(path.absolute() for path in inputs)
    return Calibration(list(context.warnings), found, absolute, settings.output.picture)


def reconstruct(
    scan: PathLike,
    *,
    tracer: Tracers = None,
    scanner: Calibration | PathLike | None = None,
    background: PathLike | None = None,
    config: Configs = None,
    parameters: Parameters | None = None,
    threads: int | None = None,
    device: str = "cpu",
    denoiser: Callable[[Array, float], Array] | None = None,
) -> Reconstruction:
    """Reconstruct an MDF scan or a Bruker scan folder in memory.

    `tracer` is a result of `calibrate` or a tracer file, or a list with one for each tracer.
    `scanner` is one such, of which the scanner alone is taken.
    `config` is a parameter file, a stock config's name, or a list. `parameters` overrides it, as in
    {"adapt.tau": "2 us"}. `denoiser(image, sigma)` replaces `deconvolve.denoiser`. Raises
    InputError for a file or parameter that cannot be used.
    """
    with (
        _calibrated_config(config, parameters, tracer, scanner) as settings,
        running(threads, device) as context,
    ):
        if denoiser and settings.deconvolve.solver == "kaczmarz":
            raise InputError("denoiser: the kaczmarz solver uses none; choose another solver")
        own = replace(context, denoiser=denoiser)
        with _opened("reconstruct", scan, background, settings, own) as (pipeline, record):
            image = pipeline.image.loaded()
        record = replace(record, provenance=record.provenance.finished(context))
        return in_memory(image, record.provenance.scan_name, record)


def linear_problem(
    scan: PathLike,
    *,
    tracer: Tracers = None,
    scanner: Calibration | PathLike | None = None,
    background: PathLike | None = None,
    config: Configs = None,
    parameters: Parameters | None = None,
    threads: int | None = None,
) -> LinearProblem:
    """Return a scan's whitened data and its model, prepared as `reconstruct` prepares them."""
    with (
        _calibrated_config(config, parameters, tracer, scanner) as settings,
        running(threads) as context,
        _opened("linear_problem", scan, background, settings, context) as opened,
    ):
        return whitened_problem(*opened)


def run(
    scan: PathLike,
    output: PathLike,
    *,
    tracer: Tracers = None,
    scanner: Calibration | PathLike | None = None,
    background: PathLike | None = None,
    config: Configs = None,
    parameters: Parameters | None = None,
    report: PathLike | None = None,
    threads: int | None = None,
    device: str = "cpu",
) -> str:
    """Stream the image to the MDF `output`, as `mpirecon run` does, and return its verdict."""
    targets = reconstruct_job.ImageTargets(Path(output), _optional(report))
    with (
        _calibrated_config(config, parameters, tracer, scanner) as settings,
        running(threads, device) as context,
    ):
        command = f"mpirecon.run({os.fspath(scan)!r}, {os.fspath(output)!r})"
        return reconstruct_job.run(
            Path(scan), _optional(background), targets, settings, context, command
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


def load(path: PathLike, *, voxel_size: str | None = None) -> Reconstruction:
    """Read an MDF image, a ground truth that `simulate` wrote, a NIfTI, a DICOM or a TIFF.

    `voxel_size`, such as "0.5mm,0.5mm,1mm", replaces the geometry of the last three.
    """
    with open_image(Path(path), voxel_size) as image:
        return in_memory(image, Path(path).name, read_record(Path(path)))


def compare(
    image: Reconstruction | PathLike,
    reference: Reconstruction | PathLike,
    *,
    absolute: bool = False,
) -> dict[str, float]:
    """Score an image as `mpirecon compare` does: "psnr", "ssim", "scale" and "difference".

    `absolute` fits no scale. Of several tracers, the one with the lowest PSNR counts.
    """
    ours, theirs = (x if isinstance(x, Reconstruction) else load(x) for x in (image, reference))
    name = Path(theirs._origin.name)
    return asdict(score_against(ours._image(), theirs._image(), name, not absolute))


def _opened(
    function: str, scan: PathLike, background: PathLike | None, config: Config, context: Context
) -> AbstractContextManager[tuple[Pipeline, Record]]:
    command = f"mpirecon.{function}({os.fspath(scan)!r})"
    paths = Path(scan), _optional(background)
    return opened_scan(*paths, config, context, command, input_files(config, *paths))


@contextmanager
def _calibrated_config(
    config: Configs,
    parameters: Parameters | None,
    tracer: Tracers,
    scanner: Calibration | PathLike | None,
) -> Iterator[Config]:
    """Build the config with its tracers and scanner.

    A Calibration passes through temporary files, so that it gives the same result as its saved
    files.
    """
    with ExitStack() as folders:

        def file_of(given: Calibration | PathLike) -> PathLike:
            if not isinstance(given, Calibration):
                return given
            folder = folders.enter_context(TemporaryDirectory(prefix="mpirecon-"))
            replace(given, _has_picture=False).save(path := Path(folder, "unsaved.yaml"))
            return path

        layer: Layer = {}
        if tracer is not None:
            layer |= mapping_layer({"particles.tracer": [*map(file_of, _listed(tracer))]}, "tracer")
        if scanner is not None:
            layer |= mapping_layer({"scanner.calibration": file_of(scanner)}, "scanner")
        yield _config(config, parameters, layer)


def _config(config: Configs, parameters: Parameters | None, *later: Layer) -> Config:
    return build_config(
        file_layer(*_listed(config or [])),
        mapping_layer(parameters or {}, "parameters"),
        *later,
    )


def _listed(given: Any) -> list[Any]:
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    return [given] if is_one else list(given)


def _optional(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)
