"""A Bruker scan folder as an MDF in memory, whose samples stay in their files.

Everything that reads, checks or describes an MDF then serves a folder too.
"""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.errors import InputError, ParameterError
from mpirecon.io.formats.bruker import measurement
from mpirecon.io.formats.bruker.descriptions import description_values
from mpirecon.io.formats.bruker.parameters import Parameters
from mpirecon.io.formats.bruker.raw_file import RAW
from mpirecon.io.formats.bruker.sequence import (
    GRADIENT_KEY,
    STRENGTH_KEY,
    Sequence,
    acquisition_values,
    read_sequence,
)
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.hdf5_writing import write_values
from mpirecon.io.formats.mdf.acquisition import GRADIENT, OFFSET, RECEIVER
from mpirecon.io.formats.mdf.drive import DRIVE
from mpirecon.io.formats.mdf.header import Header
from mpirecon.io.formats.transfer_files import is_touchstone, load_transfer_function

DATA = "measurement/data"
_PARAMETER_FILES = ("acqp", "method", "visu_pars", "mpi.par")
_FILES = (
    *_PARAMETER_FILES,
    "ismeasurement",
    RAW,
    measurement.MATRIX,
    measurement.CORRECTED_MATRIX,
    measurement.EMPTY_SPECTRA,
    measurement.SNR,
)
_SOURCES = {  # what a message calls a dataset that the folder does not literally have
    GRADIENT: f"{GRADIENT_KEY} in acqp",
    OFFSET: "the focus field",
    f"{DRIVE}/strength": f"{STRENGTH_KEY} in acqp",
    f"{DRIVE}/divider": "PVM_MPI_Bandwidth in method",
    DATA: "the measurement",
    "calibration": "the mark MPICalibration in acqp",
    "calibration/snr": measurement.SNR,
}


class FolderReader(Reader):
    """Reads a Bruker folder as an MDF. `values` holds every dataset but the `samples`."""

    remedy = Parameters.remedy

    def __init__(
        self, file: h5py.File, path: Path, values: Header, samples: measurement.Samples
    ) -> None:
        super().__init__(file, path)
        self.values, self.samples = values, samples

    def label(self, name: str) -> str:
        return _SOURCES.get(name, f"/{name}")

    def written_share(self, name: str) -> float:
        return 1.0

    def part(self, name: str, selection: Any) -> Array:
        return self.samples[selection] if name == DATA else super().part(name, selection)


def is_scan_folder(path: Path) -> bool:
    """Whether `path` is the numbered folder of one Bruker scan, complete or not."""
    return any(os.path.isfile(path / name) for name in ("acqp", RAW))


def is_scan_data(path: Path) -> bool:
    """Whether `path` is an existing file from which some scan folder is read."""
    folders = filter(is_scan_folder, path.parents[:3])
    return os.path.isfile(path) and any(
        path.relative_to(folder).as_posix() in _FILES for folder in folders
    )


def folder_files(folder: Path) -> list[Path]:
    """List the existing files that the scan may be read from."""
    files = [folder / name for name in _FILES]
    with contextlib.suppress(InputError):
        files += filter(None, [_transfer_file(Parameters(folder / "acqp"))])
    return [path for path in files if os.path.isfile(path)]


@contextlib.contextmanager
def open_folder(folder: Path, settings: Preprocess) -> Iterator[FolderReader]:
    for name in ("acqp", "method"):
        if not os.path.isfile(folder / name):
            raise InputError(f"{folder / name}: is missing; copy the whole scan folder")
    acqp, method, visu, site = (Parameters(folder / name) for name in _PARAMETER_FILES)
    sequence, notes = read_sequence(acqp, method), list[str]()
    values, samples = measurement.read_measurement(folder, sequence, acqp, method)
    values |= acquisition_values(sequence, acqp, method, site)
    values |= description_values(acqp, method, visu)
    if settings.analog_transfer_function in ("auto", True):
        values |= _transfer_values(acqp, sequence, settings, notes)
    with h5py.File(io.BytesIO(), "w") as file:
        write_values(file, values)
        file.create_dataset(DATA, samples.shape, samples.dtype)  # takes no space
        reader = FolderReader(file, folder, values, samples)
        reader.notes += notes
        yield reader


def _transfer_file(acqp: Parameters) -> Path | None:
    """Return the transfer function's file, if the scan's comment names one, as at some sites."""
    path = acqp.path.parent / acqp.text("ACQ_comment").strip()
    is_curve = path.suffix.lower() in (".h5", ".hdf5") or is_touchstone(path)
    return path if is_curve and path != acqp.path.parent else None


def _transfer_values(
    acqp: Parameters, sequence: Sequence, settings: Preprocess, notes: list[str]
) -> Header:
    if (path := _transfer_file(acqp)) is None:
        return {}
    if not os.path.isfile(path):
        notes.append(
            f"{acqp.path} names the transfer function {path}, which is missing. "
            "Restore it, or set preprocess.analog_transfer_function."
        )
        return {}
    frequencies = np.fft.rfftfreq(sequence.samples, 0.5 / sequence.bandwidth)
    axes = sequence.receivers
    try:
        curves = load_transfer_function([path], axes, axes, frequencies, settings, notes.append)
    except InputError as error:
        reason = error.problem if isinstance(error, ParameterError) else str(error)
        raise acqp.error(
            "ACQ_comment",
            f"names {path}, which is not a usable transfer function ({reason.partition(';')[0]})",
            "set preprocess.analog_transfer_function to another file, or to false",
        ) from None
    return {
        f"{RECEIVER}/transferFunction": curves.values,
        f"{RECEIVER}/inductionFactor": curves.induction,
    }
