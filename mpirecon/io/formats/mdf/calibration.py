"""Reading an MDF calibration as a system matrix, with the sample's position in each frame."""

import contextlib

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.config.reconstruction import Particles
from mpirecon.data.recording import Recording, SystemMatrix
from mpirecon.errors import InputError
from mpirecon.io.formats import calibration_grid
from mpirecon.io.formats.calibration_grid import ORDERS, visited_voxels
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf import positions as mdf_positions
from mpirecon.io.formats.mdf.acquisition import is_calibration, is_hybrid
from mpirecon.io.formats.mdf.measurement import Measurement
from mpirecon.io.formats.mdf.sample import find_sample_size, read_iron
from mpirecon.io.formats.mdf.scan import read_recording, read_snr
from mpirecon.preprocess.background.feed_through import drive_bins

# Pairs of frames that tell waiting at each position from repeated tours; few, to read little.
COMPARED_FRAMES = 32


def read_system_matrix(
    file: Reader, settings: Preprocess | None = None, particles: Particles | None = None
) -> SystemMatrix:
    """Read a calibration with its frames as stored. The `matrix_*` keys of `particles` apply."""
    file.require(
        is_calibration(file),
        "calibration",
        "is missing",
        "give a system matrix, not an ordinary scan",
    )
    particles, notes = particles or Particles(), [*file.notes]
    recording, measurement = read_recording(
        file, settings, stored_order=True, convert=particles.matrix_conversion or None
    )
    notes += [item.note(recording.name) for item in recording.overridden if item.is_field]
    notes += filter(None, [measurement.note])
    fields = mdf_positions.read_fields(file) if is_hybrid(file) else None
    if fields is None:
        positions = mdf_positions.read_positions(file)
    else:
        positions = fields @ np.linalg.pinv(recording.acquisition.gradient[0]).T
    position_index = _position_indices(file, recording, measurement, len(positions))
    if fields is None and mdf_positions.POSITIONS not in file:
        grid = mdf_positions.StatedGrid(file)
        order: str = particles.matrix_order
        if order == "auto":
            order = _true_order(file, grid, position_index, recording, measurement, notes)
        positions = grid.positions(order)
    if particles.matrix_center != "auto" and fields is None:
        middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
        positions = positions - middle + (*particles.matrix_center, 0, 0)[:3]
    snr = None
    with contextlib.suppress(InputError):  # the spectra tell it too
        snr = read_snr(file, recording)
    sample_size, size_note = find_sample_size(file, positions, particles.matrix_sample_size)
    return SystemMatrix(
        recording,
        positions[position_index],
        sample_size,
        snr,
        measurement.acquired,
        measurement.pieces,
        read_iron(file),
        None if fields is None else fields[position_index],
        tuple(notes),
        size_note,
    )


def _position_indices(
    file: Reader, recording: Recording, measurement: Measurement, count: int
) -> Array:
    """Return the index of the position, out of `count`, in each foreground frame.

    With more frames than positions, the robot either waited at each or went round several times.
    """
    frames = recording.foreground_frames
    repeats, rest = divmod(len(frames), count)
    file.require(
        repeats and not rest,
        "calibration",
        f"gives {count} positions for {len(frames)} foreground frames",
        "each needs as many frames as the others, so check /measurement/isBackgroundFrame "
        f"and /calibration/size, or list each frame's position in /{mdf_positions.POSITIONS}",
    )
    waiting, touring = np.arange(count).repeat(repeats), np.tile(np.arange(count), repeats)
    if 1 in (repeats, count):
        return waiting
    some = np.unique(np.linspace(0, count - 1, COMPARED_FRAMES).astype(int))
    compared = frames[np.r_[some * repeats, some * repeats + 1, some, some + count]]
    pairs = _smooth_rows(recording, measurement, compared).reshape(2, 2, -1)
    waited, toured = np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1)
    return waiting if waited <= toured else touring


def _true_order(
    file: Reader,
    grid: mdf_positions.StatedGrid,
    position_index: Array,
    recording: Recording,
    measurement: Measurement,
    notes: list[str],
) -> str:
    """Return the header's grid order, unless the spectra are clearly smoother in another."""
    steps = calibration_grid.middle_plane_steps(grid.size, grid.axes)
    frames = recording.foreground_frames[np.unique(position_index, return_index=True)[1][steps]]
    voxels = {order: visited_voxels(grid.size, order, grid.axes)[steps] for order in ORDERS}
    order, is_clear = calibration_grid.smoothest_order(
        _smooth_rows(recording, measurement, frames), voxels, grid.order
    )
    is_ambiguous = grid.order == "plane_meander" and (voxels["meander"] != voxels[grid.order]).any()
    if is_ambiguous and not is_clear:
        notes.append(
            f"{file.path}: neither /{mdf_positions.MEANDER} nor the spectra show which robot's "
            "meander this is, so that of MPIMeasurements.jl is assumed. For Bruker's, in which "
            "every second plane is mirrored, set particles.matrix_order=meander."
        )
    elif order != grid.order and not (is_ambiguous and order == "meander"):
        notes.append(
            f"{file.path}: /{mdf_positions.MEANDER} and /measurement/isFramePermutation say that "
            f"the positions are stored {ORDERS[grid.order]}. The spectra show that they are stored "
            f"{ORDERS[order]}, so that order is used. Set particles.matrix_order={order} to "
            "confirm it."
        )
    return order


def _smooth_rows(recording: Recording, measurement: Measurement, frames: Array) -> Array:
    """Read low mixing products (frames, R) from the patch nearest to the scanner's centre."""
    acquisition = recording.acquisition
    bins = calibration_grid.smooth_bins(drive_bins(acquisition))
    period = int(abs(acquisition.offset[acquisition.patch_of_period]).sum(axis=1).argmin())
    return measurement.some_rows(frames, period, bins[bins < acquisition.bins])
