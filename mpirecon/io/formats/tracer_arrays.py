"""The HDF5 file beside a tracer file, which holds the chain's curve and the remainder."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpirecon.config.tracer_file import ArraysLink, read_tracer_text
from mpirecon.data.tracer_calibration import Remainder, StatedTransfer, TracerCalibration
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader, open_file
from mpirecon.io.formats.hdf5_writing import write_values
from mpirecon.io.store.keys import digest
from mpirecon.physics.receive_chain import Curve
from mpirecon.version import version

PARTS: dict[str, Any] = {"curve": Curve, "stated": StatedTransfer, "remainder": Remainder}
FLAGS = ("bins", "precorrected")
AGAIN = "run 'mpirecon calibrate' again"


def arrays_beside(tracer_file: Path) -> Path:
    return tracer_file.with_suffix(".arrays.h5")


def linked_arrays(tracer_file: Path) -> list[Path]:
    """List the arrays file that a tracer file names, if any. Faults are left to `read_tracer`."""
    try:
        link = read_tracer_text(tracer_file)[1]
    except InputError:
        return []
    return [link.path] if link and link.path.is_file() else []


def checksum(calibration: TracerCalibration) -> str:
    """Hash the arrays. The tracer file stores this, to detect another calibration's arrays."""
    return digest({name: value.tobytes() for name, value in _datasets(calibration).items()})[:16]


def write_arrays(file: h5py.File, calibration: TracerCalibration) -> None:
    write_values(
        file, {"tracer_arrays": 1, "provenance/version": version()} | _datasets(calibration)
    )


def read_tracer(path: Path) -> TracerCalibration:
    """Read a tracer file of any version, with the arrays that it names."""
    calibration, link = read_tracer_text(path)
    if link is None:
        return calibration
    if not link.path.is_file():
        raise InputError(
            f"{link.location}: {link.path} is missing; it holds this calibration's receive "
            f"chain, so keep it beside the tracer file, or {AGAIN}"
        )
    with open_file(link.path) as file:
        calibration = replace(calibration, **{name: _part(file, name) for name in PARTS})
    _check_belongs(calibration, link)
    return calibration


def _datasets(calibration: TracerCalibration) -> dict[str, Any]:
    parts = {name: part for name in PARTS if (part := getattr(calibration, name)) is not None}
    return {
        f"{name}/{key}": np.asarray(value, np.int8 if key in FLAGS else None)
        for name, part in parts.items()
        for key, value in vars(part).items()
    }


def _part(file: Reader, name: str) -> Any:
    if name not in file:
        return None
    values: dict[str, Any] = {f.name: file.raw(f"{name}/{f.name}") for f in fields(PARTS[name])}
    values |= {key: values[key] != 0 for key in values.keys() & FLAGS}
    values |= {key: value.item() for key, value in values.items() if not value.ndim}
    return PARTS[name](**values)


def _check_belongs(calibration: TracerCalibration, link: ArraysLink) -> None:
    if checksum(calibration) != link.checksum:
        raise InputError(
            f"{link.location}: {link.path} is damaged or belongs to another calibration; "
            f"restore the file that was written with this one, or {AGAIN}"
        )
