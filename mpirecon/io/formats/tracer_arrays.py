"""A tracer file's arrays, which hold the chain's curve and the remainder.

They are an HDF5 file, compressed by gzip and written into the text as base64, so that nothing can
part the two. Format 2 kept that file beside the text.
"""

import base64
import gzip
import io
import zlib
from dataclasses import fields, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpirecon.config.tracer_file import StoredArrays, read_tracer_text
from mpirecon.data.tracer_calibration import Remainder, StatedTransfer, TracerCalibration
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader, open_file
from mpirecon.io.formats.hdf5_writing import write_values
from mpirecon.physics.receive_chain import Curve
from mpirecon.version import version

PARTS: dict[str, Any] = {"curve": Curve, "stated": StatedTransfer, "remainder": Remainder}
FLAGS = ("bins", "precorrected")
AGAIN = "run 'mpirecon calibrate' again"


def encoded_arrays(calibration: TracerCalibration) -> list[str]:
    """Return the lines of base64."""
    with h5py.File(content := io.BytesIO(), "w") as file:
        write_values(file, {"provenance/version": version()} | _datasets(calibration))
    return base64.encodebytes(gzip.compress(content.getvalue(), mtime=0)).decode().split()


def read_tracer(path: Path) -> TracerCalibration:
    """Read a tracer file of any version, with its arrays."""
    calibration, arrays = read_tracer_text(path)
    if arrays is None:
        return calibration
    if not arrays.encoded:
        return _with_file(calibration, arrays, path)
    try:
        file = h5py.File(io.BytesIO(gzip.decompress(base64.b64decode(arrays.encoded))))
    except (ValueError, OSError, EOFError, zlib.error):
        raise InputError(
            f"{arrays.location}: the arrays are damaged or cut short; copy the file again, "
            f"or {AGAIN}"
        ) from None
    with file:
        return _with_parts(calibration, Reader(file, path))


def linked_arrays(path: Path) -> list[Path]:
    """List the files that may hold the arrays of format 2. Faults are left to `read_tracer`.

    The tracer file may be a link, so they are sought beside it and beside its target.
    """
    try:
        arrays = read_tracer_text(path)[1]
    except InputError:
        return []
    folders = dict.fromkeys([path.resolve().parent, path.parent.resolve()])
    return [file for folder in folders if arrays and (file := folder / arrays.file).is_file()]


def _with_file(text: TracerCalibration, arrays: StoredArrays, path: Path) -> TracerCalibration:
    problem = "is missing; it holds this calibration's receive chain, so keep it beside this file"
    for candidate in linked_arrays(path):
        with open_file(candidate) as file:
            found = _with_parts(text, file)
        if _checksum(_datasets(found)) == arrays.checksum:
            return found
        problem = "is damaged or belongs to another calibration; restore the right one"
    raise InputError(f"{arrays.location}: {arrays.file} {problem}, or {AGAIN}")


def _checksum(datasets: dict[str, Any]) -> str:
    """Compute the checksum by which a text of format 2 knows its arrays."""
    pairs = (f"list 2;{name!a};{value.tobytes()!a};" for name, value in datasets.items())
    sums = sorted(f"'{sha256(pair.encode()).hexdigest()}';" for pair in pairs)
    return sha256(f"mapping;list {len(sums)};{''.join(sums)}".encode()).hexdigest()[:16]


def _with_parts(calibration: TracerCalibration, file: Reader) -> TracerCalibration:
    return replace(calibration, **{name: _part(file, name) for name in PARTS if name in file})


def _datasets(calibration: TracerCalibration) -> dict[str, Any]:
    parts = {name: part for name in PARTS if (part := getattr(calibration, name)) is not None}
    return {
        f"{name}/{key}": np.asarray(value, np.int8 if key in FLAGS else None)
        for name, part in parts.items()
        for key, value in vars(part).items()
    }


def _part(file: Reader, name: str) -> Any:
    values: dict[str, Any] = {f.name: file.raw(f"{name}/{f.name}") for f in fields(PARTS[name])}
    values |= {key: values[key] != 0 for key in values.keys() & FLAGS}
    values |= {key: value.item() for key, value in values.items() if not value.ndim}
    return PARTS[name](**values)
