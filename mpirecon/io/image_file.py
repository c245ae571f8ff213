"""Images as MDF reconstructions, and the ground truth that `simulate` writes."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.data.signal import Timing
from mpirecon.io.atomic import Outputs
from mpirecon.io.hdf5 import Reader
from mpirecon.io.hdf5_writing import write_frames, write_values
from mpirecon.io.mdf.header import identity
from mpirecon.io.provenance import Provenance, Record, check_format_version
from mpirecon.physics.grid import Grid

FORMAT_VERSION = 1
GROUP = "reconstruction"
PROVENANCE = f"{GROUP}/_provenance"
REQUESTED = f"{PROVENANCE}/requested"
_FINDINGS = ("_parameters", "_uncertainty", "_diagnostics")


def write_image(
    outputs: Outputs, path: Path, image: Image, record: Record, context: Context
) -> None:
    grid, findings = image.grid, image.findings
    values = {
        "size": grid.size,
        "fieldOfView": grid.fov,
        "fieldOfViewCenter": grid.centre,
        "order": "xyz",
        "_formatVersion": FORMAT_VERSION,
        "_unit": image.unit,
        "_frameTimes": image.timing.times,
        "_frameInterval": image.timing.interval,
        "_parameters/nAverages": image.timing.frames_per_image,
    }
    for group, entries in zip(
        _FINDINGS, (findings.resolved, findings.uncertainty, findings.diagnostics), strict=True
    ):
        values |= {
            f"{group}/{key.replace('.', '/')}": value if np.size(value) else ""
            for key, value in entries.items()
        }
    with outputs.hdf5(path) as (file, check):
        write_values(file, record.header | identity() | {REQUESTED: json.dumps(record.parameters)})
        write_values(file.require_group(GROUP), values)
        data = file.create_dataset(
            f"{GROUP}/data", (image.frames.count, grid.voxels, 1), np.float32
        )
        write_frames(
            data,
            image.frames,
            check,
            context,
            lambda chunk: chunk.transpose(0, 3, 2, 1).reshape(len(chunk), -1, 1),
        )
        record.provenance.finished(context).write(file, PROVENANCE)


def read_image(file: Reader) -> Image:
    """Any MDF reconstruction on a regular grid, or a truth file. Valid while the file is open."""
    if "concentration" in file:
        return _read_truth(file)
    name = f"{GROUP}/data"
    if name not in file:
        raise file.error(name, "is missing", "give an image, such as the output of 'run'")
    if f"{GROUP}/_formatVersion" in file:
        check_format_version(file, f"{GROUP}/_formatVersion", FORMAT_VERSION)
    grid = _read_grid(file, f"{GROUP}/", file.vector(f"{GROUP}/size"))
    (shape, dtype), order = file.layout(name), file.text(f"{GROUP}/order", "xyz")
    if len(shape) != 3 or shape[1] != grid.voxels or 0 in shape or dtype.kind not in "iuf":
        raise file.error(
            name, f"must be real with shape (frames, {grid.voxels}, channels), not {shape}"
        )
    if sorted(order) != list("xyz"):
        raise file.error(f"{GROUP}/order", "is not an order of x, y and z")
    stored = ["xyz".index(letter) for letter in reversed(order)]

    def read(start: int, stop: int) -> Array:
        chunk = file.finite_part(name, (slice(start, stop), slice(None), 0))
        return chunk.reshape(-1, *grid.size[stored]).transpose(0, *(1 + np.argsort(stored)))

    per_image = file.count(f"{GROUP}/_parameters/nAverages", limits.FRAMES, 1)
    names = ("drivefield/cycle", "numAverages", "numPeriodsPerFrame")
    frame = float(np.prod([file.number(f"acquisition/{item}", 0, np.inf, 1) for item in names]))
    interval = file.number(f"{GROUP}/_frameInterval", 0, np.inf, per_image * frame)
    times = np.arange(shape[0]) * interval
    if (
        f"{GROUP}/_frameTimes" in file
        and len(given := file.array(f"{GROUP}/_frameTimes").ravel()) == shape[0]
    ):
        times = given
    return Image(
        Frames(shape[0], tuple(grid.size.tolist()), read),
        grid,
        Timing(times, interval, per_image),
        file.text(f"{GROUP}/_unit", "a.u."),
        Findings(*(_read_tree(file, f"{GROUP}/{group}") for group in _FINDINGS)),
    )


def read_provenance(file: Reader) -> Provenance | None:
    return Provenance.read(file, PROVENANCE) if PROVENANCE in file else None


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
        "_formatVersion": FORMAT_VERSION,
    }
    with outputs.hdf5(path) as (file, check):
        write_values(file, values | {"frameInterval": truth.timing.interval})
        data = file.create_dataset(
            "concentration", (truth.frames.count, *truth.frames.shape), np.float32
        )
        write_frames(data, truth.frames, check, context)
        write_values(
            file,
            {
                f"_parameters/{key.replace('.', '/')}": value
                for key, value in simulated.items()
                if key != "simulate.patch_centers"
            },
        )
        provenance.write(file, "_provenance")


def _read_truth(file: Reader) -> Image:
    shape, dtype = file.layout("concentration")
    if len(shape) != 4 or 0 in shape or dtype.kind not in "iuf":
        raise file.error("concentration", f"must be real with shape (frames, x, y, z), not {shape}")
    frames = Frames(
        shape[0], shape[1:], lambda *span: file.finite_part("concentration", slice(*span))
    )
    interval = file.number("frameInterval", 0, np.inf, 1)
    timing = Timing(np.arange(shape[0]) * interval, interval, 1)
    return Image(
        frames,
        _read_grid(file, "", np.array(shape[1:])),
        timing,
        "a.u.",
        Findings(_read_tree(file, "_parameters")),
    )


def _read_grid(file: Reader, prefix: str, size: Array) -> Grid:
    fov, name = file.vector(f"{prefix}fieldOfView"), f"{prefix}fieldOfViewCenter"
    if size.min() < 1 or size.prod(dtype=float) > limits.GRID_VOXELS or fov.min() <= 0:
        raise file.error(
            f"{prefix}fieldOfView",
            f"and the size must be positive, with at most {limits.GRID_VOXELS} voxels",
        )
    axes = tuple(np.flatnonzero(size > 1).tolist()) or (0,)
    return Grid(size.astype(int), fov, file.vector(name, np.zeros(3)), axes)


def _read_tree(file: Reader, group: str) -> dict[str, Any]:
    tree = {}
    for name in file.datasets(group):
        kind = file.layout(name)[1].kind
        if kind in "OSbiuf" and not name.endswith("/nAverages"):
            values = file.texts(name) if kind in "OS" else file.raw(name)
            values = values.astype(bool) if values.dtype == np.int8 else values
            tree[name.removeprefix(group + "/").replace("/", ".")] = values.tolist()
    return tree
