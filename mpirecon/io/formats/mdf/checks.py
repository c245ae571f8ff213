"""Listing all faults and oddities of an MDF scan, whereas the reader stops at the first fault."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mpirecon.config.preprocess import Preprocess
from mpirecon.config.reconstruction import Particles
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf import acquisition as mdf_acquisition
from mpirecon.io.formats.mdf import layout as mdf_layout
from mpirecon.io.formats.mdf import scan as mdf_scan
from mpirecon.io.formats.mdf.acquisition import (
    GRADIENT,
    OFFSET,
    RECEIVER,
    is_calibration,
    read_periods,
)
from mpirecon.io.formats.mdf.calibration import read_system_matrix
from mpirecon.io.formats.mdf.drive import DRIVE, find_order, is_version_1, read_drive
from mpirecon.io.formats.mdf.header import TEXTS
from mpirecon.io.formats.mdf.layout import Layout, read_layout
from mpirecon.io.formats.mdf.measurement import Measurement
from mpirecon.preprocess.geometry.receivers import find_receivers

_MANDATORY = [
    "version",
    "uuid",
    "time",
    *TEXTS,
    "scanner/topology",
    "acquisition/startTime",
    "acquisition/numFrames",
    "acquisition/numAverages",
    f"{DRIVE}/cycle",
    f"{DRIVE}/waveform",
]
_MANDATORY_FLAGS = [
    "isBackgroundCorrected",
    "isBackgroundFrame",
    "isFourierTransformed",
    "isTransferFunctionCorrected",
]
_OLD_NAMES = {
    "acquisition/numPeriods": "numPeriodsPerFrame",
    "measurement/isTransposed": "isFastFrameAxis",
    f"{RECEIVER}/transferfunction": "transferFunction",
}


def faults(file: Reader, read_samples: bool = True) -> list[str]:
    """List the faults that stop a reconstruction. Each starts with a dataset's path."""
    checks: list[Callable[[], object]] = [
        lambda: mdf_acquisition.check_topology(file),
        lambda: read_layout(file),
        lambda: read_drive(file, read_periods(file)),
        lambda: mdf_acquisition.read_gradient(file, read_periods(file)),
        lambda: mdf_acquisition.read_offset(file, read_periods(file)),
        lambda: mdf_acquisition.read_acquisition(file, needs_gradient=False),
        lambda: mdf_layout.read_conversion(file, read_layout(file)),
        lambda: mdf_scan.check_foreground(
            file, Measurement(file, read_layout(file), 1).is_background
        ),
        lambda: mdf_scan.stored_transfer_function(
            file, read_layout(file).channels, read_layout(file).widths
        ),
        lambda: mdf_scan.read_scan(file),
        lambda: find_receivers(mdf_scan.read_empty_scan(file), Preprocess()),
        lambda: (
            is_calibration(file)
            and read_system_matrix(
                file, None, Particles(matrix_order="auto" if read_samples else "raster")
            )
        ),
        lambda: _check_values(file, read_layout(file)) if read_samples else None,
    ]
    messages = []
    for check in checks:
        try:
            check()
        except InputError as error:
            messages.append(str(error).removeprefix(f"{file.path}: "))
    return list(dict.fromkeys(messages))


def departures(file: Reader) -> list[str]:
    """List the harmless ways in which the file differs from the specification or from itself."""
    if is_version_1(file):
        return ["/version is 1: there are no background flags, and the drive is taken as a cosine"]
    flags = [f"measurement/{name}" for name in _MANDATORY_FLAGS if "measurement" in file]
    notes = [f"/{name} is missing" for name in _MANDATORY + flags if name not in file]
    notes += [
        f"/{old} is an early name for {new}" for old, new in _OLD_NAMES.items() if old in file
    ]

    def compare(name: str, stored: object, expected: object, what: str = "has shape") -> None:
        if stored != expected:
            notes.append(f"/{name} {what} {stored}, where {expected} is expected")

    # A comparison that cannot even read its datasets has met a fault, and those are listed apart.
    with suppress(InputError):
        name = "acquisition/numFrames"
        compare(name, int(file.number(name, 0, 1e18)), read_layout(file).frames, "is")
    with suppress(InputError):
        name = f"{DRIVE}/cycle"
        period = mdf_acquisition.read_samples(file) * mdf_acquisition.read_step(file)
        compare(name, f"{file.number(name, 0, np.inf):.5g} s", f"{period:.5g} s", "is")
    with suppress(InputError):
        if count := (file.curves(name := mdf_scan.transfer_function_name(file), False) == 0).sum():
            notes.append(
                f"/{name} is zero or not finite in {count} of its bins, which are left out"
            )
    for name in (f"{DRIVE}/divider", f"{DRIVE}/waveform"):
        with suppress(InputError):
            compare(name, file.layout(name)[0], find_order(file, read_periods(file)).tones)
    for name, item in ((GRADIENT, (3, 3)), (OFFSET, (3,))):
        with suppress(InputError):
            shape = file.layout(name)[0]
            compare(name, shape, (read_periods(file), shape[1] if shape[2:] == item else 1, *item))
    return notes


def _check_values(file: Reader, layout: Layout) -> None:
    is_whole = file.layout(layout.name)[1].kind in "iu"
    if not is_whole and not file.flag("measurement/isSparsityTransformed"):
        Measurement(file, layout, 1, stored_order=True).check_values()
