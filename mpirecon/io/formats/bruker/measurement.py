"""The frames of a Bruker folder, as the /measurement and /calibration groups of an MDF."""

import os
from pathlib import Path

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.errors import InputError
from mpirecon.io.formats.bruker.parameters import Parameters
from mpirecon.io.formats.bruker.raw_file import MAX_RECORDS, RAW, calibration_table, scan_table
from mpirecon.io.formats.bruker.samples import ProcessedSpectra, RawSamples, Table
from mpirecon.io.formats.bruker.sequence import Sequence
from mpirecon.io.formats.calibration_grid import visited_voxels
from mpirecon.io.formats.mdf.acquisition import RECEIVER
from mpirecon.io.formats.mdf.header import Header, unset_flags

MATRIX, CORRECTED_MATRIX = "pdata/1/systemMatrix", "pdata/1/systemMatrixBG"
EMPTY_SPECTRA, SNR = "pdata/1/background", "pdata/1/snr"
_ADDITIONAL = "PVM_MPI_NrBackgroundMeasurementCalibrationAdditionalScans"
_ALL_EMPTY = "PVM_MPI_NrBackgroundMeasurementCalibrationAllScans"
_INCREMENT = "PVM_MPI_BackgroundMeasurementCalibrationIncrement"
_SCANS = "PVM_MPI_NrCalibrationScans"

Samples = RawSamples | ProcessedSpectra


def read_measurement(
    folder: Path, sequence: Sequence, acqp: Parameters, method: Parameters
) -> tuple[Header, Samples]:
    """Return the header and the data. A calibration uses ParaVision's spectra if they exist."""
    additional = method.whole(_ADDITIONAL, 0, MAX_RECORDS, 0)  # these come last and are ignored
    values = unset_flags()
    if not acqp.mentions("MPICalibration") or os.path.isfile(folder / "ismeasurement"):
        table, records = scan_table(folder, sequence, acqp)
        frames = _frames(records - additional, sequence, table.path)
        return values | _raw_values(sequence, np.zeros(frames, bool)), RawSamples(
            table, sequence, frames
        )

    values |= _calibration_values(folder, sequence, method)
    size = values["calibration/size"]
    records = method.whole(_SCANS, 1, MAX_RECORDS) - additional
    is_empty = np.zeros(_frames(records, sequence, method.path), bool)
    empty_frames = method.whole(_ALL_EMPTY, additional, additional + limits.FRAMES, additional)
    if empty_frames := empty_frames - additional:
        is_empty[:: method.whole(_INCREMENT, 1, MAX_RECORDS, len(is_empty)) + 1] = True
    fits_grid = (~is_empty).sum() == size.prod()

    if sequence.periods == 1 and (tables := _spectra(folder, sequence, size, empty_frames)):
        spectra = ProcessedSpectra(tables, sequence)
        values |= _processed_values(spectra, size, tables[0].path == folder / CORRECTED_MATRIX)
        if fits_grid and spectra.shape[-1] == len(is_empty):
            values |= _permutation(size, is_empty)
        return values, spectra
    table = calibration_table(folder, sequence, acqp, records, additional)
    method.require(
        fits_grid,
        _SCANS,
        f"leaves {(~is_empty).sum()} frames for the {size.prod()} voxels of PVM_Matrix",
    )
    values |= _raw_values(sequence, is_empty) | {"calibration/isMeanderingGrid": True}
    return values, RawSamples(table, sequence, len(is_empty))


def _frames(records: int, sequence: Sequence, source: Path) -> int:
    if not 1 <= (frames := records // sequence.periods) <= limits.FRAMES:
        raise InputError(
            f"{source}: {records} records make {frames} frames of {sequence.periods} each, "
            f"outside the limits 1 to {limits.FRAMES}; give a complete scan"
        )
    return frames


def _raw_values(sequence: Sequence, is_empty: Array) -> Header:
    factor = 1 / (sequence.averages * sequence.cycles)
    return {
        "acquisition/numFrames": len(is_empty),
        "measurement/isBackgroundFrame": is_empty,
        f"{RECEIVER}/dataConversionFactor": [[factor, 0.0]] * len(sequence.receivers),
    }


def _calibration_values(folder: Path, sequence: Sequence, method: Parameters) -> Header:
    size = method.numbers("PVM_Matrix", 3)
    method.require(
        size.min() >= 1 and size.prod() <= limits.GRID_VOXELS and not (size % 1).any(),
        "PVM_Matrix",
        f"must be three sizes of at most {limits.GRID_VOXELS} voxels",
    )
    centre = "PVM_MPI_FovCenter"
    values: Header = {
        "calibration/method": "robot",
        "calibration/order": "xyz",
        "calibration/size": size.astype(int),
        "calibration/fieldOfView": method.numbers("PVM_Fov", 3) * 1e-3,
        "calibration/fieldOfViewCenter": (
            method.numbers(centre, 3) * 1e-3 if centre in method else np.zeros(3)
        ),
    }
    if os.path.isfile(folder / SNR) and sequence.periods == 1:
        table, channels = (
            Table(folder / SNR, np.dtype("<f8"), sequence.record_bins),
            len(sequence.receivers),
        )
        table.expect(channels, f"{channels} channels of {table.width} bins")
        snr = np.concatenate(list(table.read(np.arange(channels))))
        values["calibration/snr"] = snr[None, :, :: sequence.cycles]
    return values


def _spectra(folder: Path, sequence: Sequence, size: Array, empty_frames: int) -> list[Table]:
    """Find the processed files that together make a calibration, if the folder has them."""
    with_background = {MATRIX: int(size.prod())} | (
        {EMPTY_SPECTRA: empty_frames} if empty_frames else {}
    )
    choices = [with_background]
    if not os.path.isfile(folder / RAW):  # the samples would also give the noise
        choices.append({CORRECTED_MATRIX: int(size.prod())})
    rows = len(sequence.receivers) * sequence.record_bins
    for widths in choices:
        tables = [Table(folder / name, np.dtype("<c16"), width) for name, width in widths.items()]
        if all(os.path.isfile(table.path) for table in tables):
            for table in tables:
                table.expect(rows, f"{table.width} frames of {rows} complex values")
            return tables
    if os.path.isfile(folder / MATRIX) and not os.path.isfile(folder / RAW):
        raise InputError(f"{folder / EMPTY_SPECTRA}: is missing; copy the whole scan folder")
    return []


def _processed_values(spectra: ProcessedSpectra, size: Array, is_corrected: bool) -> Header:
    frames = spectra.shape[-1]
    return {
        "acquisition/numFrames": frames,
        "measurement/isBackgroundFrame": np.arange(frames) >= size.prod(),
        "measurement/isBackgroundCorrected": is_corrected,
        "measurement/isFourierTransformed": True,
        "measurement/isFastFrameAxis": True,
    }


def _permutation(size: Array, is_empty: Array) -> Header:
    """Build the frame permutation: when each voxel, and then each empty frame, was recorded."""
    voxel_of_step = np.ravel_multi_index(visited_voxels(size, "meander").T, size, order="F")
    voxels = np.flatnonzero(~is_empty)[np.argsort(voxel_of_step)]
    return {
        "measurement/isFramePermutation": True,
        "measurement/framePermutation": np.concatenate([voxels, np.flatnonzero(is_empty)]) + 1,
    }
