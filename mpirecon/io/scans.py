"""Opening a scan, an empty scan or a calibration, be it an MDF or a Bruker folder.

Frames are read on demand, so each result is valid only inside its `with` block. The fields are as
`settings` correct them, and the channels are sorted, so that a channel's number is its axis.
"""

import contextlib
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.config.reconstruction import Particles
from mpirecon.config.tracer_file import is_tracer_file
from mpirecon.data.recording import Recording, SystemMatrix
from mpirecon.errors import InputError
from mpirecon.io.formats.bruker.folder import folder_files, open_folder
from mpirecon.io.formats.bruker.folder import is_scan_folder as is_scan_folder
from mpirecon.io.formats.hdf5 import Reader, has_hdf5_signature, open_file
from mpirecon.io.formats.mdf import scan as mdf_scan
from mpirecon.io.formats.mdf.acquisition import RECEIVER, is_calibration, read_periods
from mpirecon.io.formats.mdf.calibration import read_system_matrix
from mpirecon.io.formats.mdf.header import Header, read_header
from mpirecon.preprocess.geometry import receivers

_AUTO: Any = "auto"


@dataclass(frozen=True, eq=False)
class Scan:
    """An open scan.

    header: the MDF groups that an image of it gets. notes: warnings about how it is stored.
    """

    recording: Recording
    header: Header
    notes: list[str]
    is_calibration: bool


def open_source(path: Path, settings: Preprocess | None = None) -> AbstractContextManager[Reader]:
    """Open an HDF5 file, or a Bruker folder with the datasets that it would have as an MDF."""
    if is_scan_folder(path):
        return open_folder(path, settings or Preprocess())
    if path.name in ("acqp", "method", "rawdata.job0") and is_scan_folder(path.parent):
        raise InputError(f"{path}: is part of a Bruker scan; give its folder, {path.parent}")
    if os.path.isdir(path) and (scans := scan_folders(path)):
        raise InputError(f"{path}: is a Bruker study; give one of its scans, such as {scans[0]}")
    if is_tracer_file(path):
        raise InputError(f"{path}: this is a tracer file, not an MDF; give it with --tracer")
    return open_file(path, "an MDF or the numbered folder of a Bruker scan")


def scan_folders(study: Path) -> list[Path]:
    """List the Bruker scans in a folder, sorted by their numbers."""
    scans = filter(is_scan_folder, study.glob("*"))
    return sorted(scans, key=lambda path: (len(path.name), path.name))


def source_files(path: Path) -> list[Path]:
    """List every file that `path` is read from: itself and those it links to, or a folder's."""
    if is_scan_folder(path):
        return folder_files(path)
    with contextlib.suppress(InputError, OSError):  # whoever reads the file reports that
        if has_hdf5_signature(path):
            with open_file(path) as file:
                return file.files()
    return [path]


@contextlib.contextmanager
def open_scan(path: Path, settings: Preprocess | None = None) -> Iterator[Scan]:
    settings = settings or Preprocess()
    with open_source(path, settings) as file:
        stored = mdf_scan.read_scan(file, settings)
        recording = receivers.by_axis(stored, receivers.find_receivers(stored, settings))
        yield Scan(recording, read_header(file, stored), file.notes, is_calibration(file))


@contextlib.contextmanager
def open_background(path: Path, settings: Preprocess | None = None) -> Iterator[Recording]:
    """Open an empty scan, which needs neither a gradient nor foreground frames."""
    with _open_companion(path, settings) as (file, settings):
        stored = mdf_scan.read_empty_scan(file, settings)
        yield receivers.by_axis(stored, receivers.find_receivers(stored, settings))


@contextlib.contextmanager
def open_calibration(
    path: Path, settings: Preprocess | None = None, particles: Particles | None = None
) -> Iterator[SystemMatrix]:
    """Open a system matrix. The `matrix_*` keys of `particles` apply."""
    with _open_companion(path, settings) as (file, settings):
        if particles and not particles.matrix_overrides:
            settings = _without_overrides(file, settings)
        stored = read_system_matrix(file, settings, particles)
        axes = receivers.find_receivers(stored.recording, settings)
        yield receivers.calibration_by_axis(stored, axes)


def read_calibration_snr(path: Path, settings: Preprocess | None = None) -> tuple[Recording, Array]:
    """Read a calibration's recording and its SNR (C, K). It needs no positions."""
    with _open_companion(path, settings) as (file, settings):
        stored = mdf_scan.read_empty_scan(file, settings)
        axes = receivers.find_receivers(stored, settings)
        snr = receivers.sort_channels(mdf_scan.read_snr(file, stored), axes)
        file.require(
            np.ptp(snr.clip(0, 1e30), axis=1).any(),
            mdf_scan.snr_name(file),
            "is the same in every bin",
            "give a calibration that stores a true one, or no preprocess.snr_file",
        )
        return receivers.by_axis(stored, axes), snr


@contextlib.contextmanager
def _open_companion(path: Path, settings: Preprocess | None) -> Iterator[tuple[Reader, Preprocess]]:
    """Open another file than the scan, and reset the scan's settings that do not fit it."""
    settings, unfit = settings or Preprocess(), []
    with open_source(path, settings) as file:
        mdf_scan.check_is_mdf(file)
        if settings.offsets != "auto" and read_periods(file) % len(settings.offsets):
            unfit.append("offsets")
        channels = file.count(f"{RECEIVER}/numChannels", limits.CHANNELS)
        if settings.receivers != "auto" and len(settings.receivers) != channels:
            unfit.append("receivers")
        yield file, replace(settings, **dict.fromkeys(unfit, _AUTO))


def _without_overrides(file: Reader, settings: Preprocess) -> Preprocess:
    """Reset the settings that would replace a field stated in the file's header."""
    overridden = mdf_scan.read_empty_scan(file, settings).overridden
    keys = [item.key.removeprefix("preprocess.") for item in overridden if item.is_field]
    return replace(replace(settings, **dict.fromkeys(keys, _AUTO)), negate_drive=False)
