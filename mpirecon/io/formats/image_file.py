"""Images as MDF reconstructions, and the ground truth that `simulate` writes."""

import contextlib
import json
import math
from dataclasses import astuple
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.condensed_scan import CondensedScan
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image, tracer_names
from mpirecon.data.signal import Timing
from mpirecon.data.verdict import LEVELS, Level, Verdict
from mpirecon.errors import InputError
from mpirecon.io.formats import condensed_file
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.hdf5_writing import write_frames, write_values
from mpirecon.io.formats.mdf.header import identity
from mpirecon.io.formats.mdf.layout import check_frames
from mpirecon.io.formats.provenance import Provenance, Record, check_format_version, read_json
from mpirecon.io.store.atomic import Outputs
from mpirecon.physics.grid import Grid

FORMAT_VERSION, TRUTH_VERSION = 3, 2
GROUP = "reconstruction"
PROVENANCE = f"{GROUP}/_provenance"
REQUESTED = f"{PROVENANCE}/requested"
_HEADER_GROUPS = ("study", "experiment", "scanner", "tracer", "acquisition")
_VERDICT = ("verdict", "reason", "remedy")
_MAX_TRACERS = 64
_MAX_NOISE_VALUES = 2**28  # 1 GiB as float32, since they are read whole


def write_image(
    outputs: Outputs, path: Path, image: Image, record: Record, context: Context
) -> None:
    grid, findings, tracers = image.grid, image.findings, len(image.names)

    def as_stored(chunk: Array) -> Array:
        volumes = chunk.reshape(len(chunk), *grid.size, tracers)
        return volumes.transpose(0, 3, 2, 1, 4).reshape(len(chunk), -1, tracers)

    values = {
        "size": grid.size,
        "fieldOfView": grid.fov,
        "fieldOfViewCenter": grid.centre,
        "order": "xyz",
        "_formatVersion": FORMAT_VERSION,
        "_unit": image.unit,
        "_tracerNames": image.names,
        "_frameTimes": image.timing.times,
        "_frameInterval": image.timing.interval,
    }
    values |= {f"_parameters/{key}": value for key, value in _for_mpiui(image).items()}
    if image.noise_samples is not None:
        values["_noiseSamples"] = as_stored(image.noise_samples).astype(np.float32)
    verdict = dict(zip(_VERDICT, astuple(image.verdict), strict=True)) if image.verdict else {}
    values |= _as_tree("_parameters", findings.resolved)
    values |= _as_tree("_uncertainty", findings.uncertainty)
    values |= _as_tree("_diagnostics", findings.diagnostics | verdict)
    with outputs.hdf5(path) as (file, check):
        write_values(file, record.header | identity() | {REQUESTED: json.dumps(record.parameters)})
        write_values(file.require_group(GROUP), values)
        _flatten_for_mpifiles(file[f"{GROUP}/_parameters"])
        file[f"{GROUP}/_parameters/frames"].attrs["isrange"] = "true"
        data = file.create_dataset(
            f"{GROUP}/data", (image.frames.count, grid.voxels, tracers), np.float32
        )
        with_data = image.condensed and condensed_file.write_condensed(file, image.condensed)
        starts = iter(image.frames.starts)

        def stored_with_data(chunk: Array) -> Array:
            if with_data:
                with_data(next(starts), chunk)
            return as_stored(chunk)

        write_frames(data, image.frames, check, context, stored_with_data)
        record.provenance.finished(context).write(file, PROVENANCE)


def _as_tree(group: str, entries: dict[str, Any]) -> dict[str, Any]:
    return {
        f"{group}/{key.replace('.', '/')}": value if np.size(value) else ""
        for key, value in entries.items()
    }


def _for_mpiui(image: Image) -> dict[str, Any]:
    """Build the parameters that MPIUI.jl lists (updateReconstructionStore in its MPILab.jl).

    frames: the first, the step and the last, counted from 1. A value that is not known is 0.
    """
    used, averages = image.findings.resolved, image.timing.frames_per_image

    def numbers(key: str) -> list[Any]:
        values = np.ravel(used.get(key, 0))
        return values.tolist() if values.size and values.dtype.kind in "iuf" else [0]

    chosen = numbers("preprocess.frames")
    first, last = chosen if len(chosen) == 2 else (1, image.frames.count * averages)
    is_kaczmarz = used.get("deconvolve.solver") == "kaczmarz"
    return {
        "frames": [first, 1, last],
        "solver": "kaczmarz" if is_kaczmarz else "mpirecon",
        "iterations": numbers("deconvolve.iterations")[0],
        "lambd": float(numbers("deconvolve.nu0")[0]),
        "nAverages": averages,
        "SNRThresh": float(min(numbers("preprocess.snr_threshold"))),
    }


def _flatten_for_mpifiles(parameters: h5py.Group) -> None:
    """Link each `section/key` as `section.key` too, and have MPIFiles.jl pass over the sections.

    It cannot save a group that it has loaded from here, but loads `nothing` for whatever carries
    its attribute `isnothing` (loadParams and saveParams in its Custom.jl).
    """
    for section, group in list(parameters.items()):
        if isinstance(group, h5py.Group):
            group.attrs["isnothing"] = "true"
            for key, dataset in group.items():
                parameters[f"{section}.{key}"] = dataset


def read_image(file: Reader, with_parameters: bool = True) -> Image:
    """Read any MDF image on a regular grid, or a truth file. Valid while the file is open.

    The parameters are many small datasets, and take longer to read than a plane does.
    """
    if "concentration" in file:
        return _read_truth(file)
    name = f"{GROUP}/data"
    file.require(name in file, name, "is missing", "give an image, such as the output of 'run'")
    is_ours = f"{GROUP}/_formatVersion" in file
    if is_ours:
        check_format_version(file, f"{GROUP}/_formatVersion", FORMAT_VERSION)
    grid = _read_grid(file, f"{GROUP}/")
    frames = _read_volumes(file, name, grid)
    parameters, uncertainty, diagnostics = (
        _read_tree(file, f"{GROUP}/{group}") if with_parameters or group == "_diagnostics" else {}
        for group in ("_parameters", "_uncertainty", "_diagnostics")
    )
    if is_ours:  # those without a section are copies for MPIUI.jl
        parameters = {key: value for key, value in parameters.items() if "." in key}
    level, reason, remedy = (str(diagnostics.pop(key, "")) for key in _VERDICT)
    file.require(
        level in ("", *LEVELS), f"{GROUP}/_diagnostics/verdict", f"is none of {', '.join(LEVELS)}"
    )
    return Image(
        frames,
        grid,
        _read_timing(file, frames.count),
        file.text(f"{GROUP}/_unit", "a.u."),
        Findings(parameters, uncertainty, diagnostics),
        _read_names(file, f"{GROUP}/_tracerNames", frames),
        Verdict(cast(Level, level), reason, remedy) if level else None,
        _read_noise_samples(file, grid, frames.shape),
        _read_condensed(file, frames),
    )


def _read_condensed(file: Reader, frames: Frames) -> CondensedScan | None:
    if (group := condensed_file.GROUP) not in file:
        return None
    return condensed_file.read_condensed(file, _read_grid(file, f"{group}/"), frames)


def _read_volumes(file: Reader, name: str, grid: Grid) -> Frames:
    """Read a dataset (count, voxels, tracers) lazily, in the layout of `Image.frames`."""
    flat = file.frames(name, (grid.voxels, None))
    tracers = flat.shape[1]
    file.require(tracers <= _MAX_TRACERS, name, f"has more than {_MAX_TRACERS} tracers")
    check_frames(file, name, flat.count)
    stored = ["xyz".index(letter) for letter in reversed(file.axis_order(f"{GROUP}/order"))]
    shape = (*grid.size.tolist(), *[tracers] * (tracers > 1))

    def read(start: int, stop: int) -> Array:
        chunk = flat.read(start, stop).reshape(-1, *grid.size[stored], tracers)
        return chunk.transpose(0, *(1 + np.argsort(stored)), 4).reshape(-1, *shape)

    return Frames(flat.count, shape, read)


def _read_noise_samples(file: Reader, grid: Grid, frame_shape: tuple[int, ...]) -> Array | None:
    if (name := f"{GROUP}/_noiseSamples") not in file:
        return None
    samples = _read_volumes(file, name, grid)
    file.require(
        samples.shape == frame_shape and samples.count * np.prod(frame_shape) <= _MAX_NOISE_VALUES,
        name,
        f"has shape {file.layout(name)[0]}, which does not suit the image",
    )
    return samples.all()


def _read_names(file: Reader, name: str, frames: Frames) -> tuple[str, ...]:
    stated = file.texts(name).ravel().tolist() if name in file else []
    return tracer_names(stated, math.prod(frames.shape[3:]))


def _read_timing(file: Reader, count: int) -> Timing:
    """From today's names or those of 2018. A file that tells no times gets frame numbers."""
    averages = file.first(f"{GROUP}/_parameters/nAverages", f"{GROUP}/parameters/nAverages")
    cycle = file.first("acquisition/drivefield/cycle", "acquisition/drivefield/period")
    periods = file.first("acquisition/numPeriodsPerFrame", "acquisition/numPeriods")
    per_image = file.count(averages, limits.FRAMES, 1)
    frame = file.number(cycle, 0, np.inf, 0) * file.number(periods, 0, np.inf, 1)
    frame *= file.number("acquisition/numAverages", 0, np.inf, 1)
    interval = file.number(f"{GROUP}/_frameInterval", 0, np.inf, per_image * frame)
    times, name = np.arange(count) * interval, f"{GROUP}/_frameTimes"
    if name in file and len(given := file.array(name).ravel()) == count:
        times = given
    return Timing(times if interval else np.arange(1.0, count + 1), interval, per_image)


def read_provenance(file: Reader) -> Provenance | None:
    return Provenance.read(file, PROVENANCE) if PROVENANCE in file else None


def read_record(file: Reader) -> Record:
    """Read the header, parameters and provenance. A malformed entry is left out."""
    header, requested = {}, {}
    for name in (name for group in _HEADER_GROUPS for name in file.datasets(group)):
        with contextlib.suppress(InputError):
            header[name] = file.plain(name)
    with contextlib.suppress(InputError):
        requested = read_json(file, REQUESTED)
    return Record(header, requested, read_provenance(file) or Provenance())


def write_truth(
    outputs: Outputs,
    path: Path,
    truth: Image,
    simulated: dict[str, Any],
    provenance: Provenance,
    context: Context,
) -> None:
    values = {
        "fieldOfView": truth.grid.fov,
        "fieldOfViewCenter": truth.grid.centre,
        "_formatVersion": TRUTH_VERSION,
        "_tracerNames": truth.names,
        "frameInterval": truth.timing.interval,
    }
    values |= {
        f"_parameters/{key.replace('.', '/')}": value
        for key, value in simulated.items()
        if key != "simulate.patch_centers"
    }
    with outputs.hdf5(path) as (file, check):
        write_values(file, values)
        data = file.create_dataset(
            "concentration", (truth.frames.count, *truth.frames.shape), np.float32
        )
        write_frames(data, truth.frames, check, context)
        provenance.write(file, "_provenance")


def _read_truth(file: Reader) -> Image:
    shape = file.layout("concentration")[0]
    several = len(shape) == 5 and 1 < shape[4] <= _MAX_TRACERS
    frames = file.frames("concentration", (None,) * (4 if several else 3))
    interval = file.number("frameInterval", 0, np.inf, 1)
    timing = Timing(np.arange(shape[0]) * interval, interval, 1)
    return Image(
        frames,
        _read_grid(file, "", np.array(shape[1:4])),
        timing,
        "a.u.",
        Findings(_read_tree(file, "_parameters")),
        _read_names(file, "_tracerNames", frames),
    )


def _read_grid(file: Reader, prefix: str, size: Array | None = None) -> Grid:
    size = file.vector(f"{prefix}size") if size is None else size
    fov = file.vector(f"{prefix}fieldOfView")
    file.require(
        size.min() >= 1 and size.prod(dtype=float) <= limits.GRID_VOXELS and fov.min() > 0,
        f"{prefix}fieldOfView",
        f"and the size must be positive, with at most {limits.GRID_VOXELS} voxels",
    )
    centre = file.vector(f"{prefix}fieldOfViewCenter", np.zeros(3))
    return Grid(size.astype(int), fov, centre, tuple(np.flatnonzero(size > 1).tolist()) or (0,))


def _read_tree(file: Reader, group: str) -> dict[str, Any]:
    tree = {}
    for name in file.datasets(group):
        kind = file.layout(name)[1].kind
        if kind in "OSbiuf" and not name.endswith("/nAverages"):
            values = file.plain(name)
            values = values.astype(bool) if values.dtype == np.int8 else values
            tree[name.removeprefix(group + "/").replace("/", ".")] = values.tolist()
    return tree
