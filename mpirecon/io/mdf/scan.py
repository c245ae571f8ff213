"""MDF scans, empty scans and calibrations as recordings."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.recording import Recording, SystemMatrix
from mpirecon.errors import InputError
from mpirecon.io.hdf5 import Reader
from mpirecon.io.mdf.acquisition import RECEIVER, check_topology, read_acquisition
from mpirecon.io.mdf.layout import Layout, read_calibration_size, read_frame_order, read_layout
from mpirecon.io.mdf.measurement import Measurement


def read_scan(file: Reader) -> Recording:
    """Valid while the file is open, since frames are read on demand."""
    recording = _recording(file)
    check_foreground(file, recording.is_background)
    return recording


def read_empty_scan(file: Reader) -> Recording:
    return _recording(file, needs_gradient=False)


def check_foreground(file: Reader, is_background: Array) -> None:
    if is_background.all():
        raise file.error(
            "measurement/isBackgroundFrame",
            "marks every frame as background, so there are no foreground frames",
            "give this file as --background of a scan that has some",
        )


def check_is_mdf(file: Reader) -> None:
    if "acquisition" not in file or "stage" in file:
        kind = (
            f"the output of {file.text('stage')[:20]!r}"
            if "stage" in file
            else "HDF5 without /acquisition"
        )
        raise InputError(f"{file.path}: this is {kind}, not an MDF scan; give the raw scan")


def transfer_function_name(file: Reader) -> str:
    return file.first(f"{RECEIVER}/transferFunction", f"{RECEIVER}/transferfunction")


def stored_transfer_function(file: Reader, channels: int, widths: set[int]) -> Array | None:
    """Complex (C, W) as stored, with one of `widths` for W; 0 where it is not finite."""
    name = transfer_function_name(file)
    if name not in file:
        return None
    values = file.array(name, "iufc", finite=False)
    stored, values = values.shape, np.where(np.isfinite(values), values, 0)
    if values.ndim == 3 and values.shape[2] == 2:
        values = values[..., 0] + 1j * values[..., 1]
    if values.ndim != 2 or len(values) != channels or values.shape[1] not in widths:
        raise file.error(name, f"has shape {stored}, not ({channels} channels, {min(widths)} bins)")
    return values.astype(complex)


def layout_widths(layout: Layout) -> set[int]:
    """A table per bin holds either every bin or the stored ones."""
    return {layout.samples // 2 + 1} | (set() if layout.bins is None else {len(layout.bins)})


def read_induction(file: Reader, name: str, channels: int) -> Array:
    """(C,); 1 where a file has none, or a placeholder of 0."""
    values = file.array(name).ravel() if name in file else np.ones(1)
    if len(values) not in (1, channels):
        raise file.error(name, f"has {len(values)} entries for {channels} channels")
    return np.broadcast_to(np.where(values == 0, 1, values), channels)


def read_system_matrix(file: Reader) -> SystemMatrix:
    if "calibration" not in file:
        raise file.error("calibration", "is missing", "give a system matrix, not an ordinary scan")
    recording = _recording(file, stored_order=True)
    positions, frames = _calibration_positions(file), len(recording.foreground_frames)
    if len(positions) != frames:
        raise file.error(
            "calibration", f"gives {len(positions)} positions for {frames} foreground frames"
        )
    layout, size = read_layout(file), "calibration/deltaSampleSize"
    measurement = Measurement(file, layout, recording.acquisition.cycles, stored_order=True)
    has_snr = "calibration/snr" in file or "calibration/snrFD" in file
    order = (
        None if file.flag("measurement/isSparsityTransformed") else read_frame_order(file, layout)
    )
    return SystemMatrix(
        recording,
        positions,
        abs(file.vector(size)) if size in file else None,
        read_calibration_snr(file)[1] if has_snr else None,
        None if order is None else np.argsort(order),
        measurement.rows if measurement.has_whole_rows else None,
    )


def read_calibration_snr(file: Reader) -> tuple[Recording, Array]:
    """The calibration, and its SNR (C, K) in the first period."""
    name = file.first("calibration/snr", "calibration/snrFD")
    if name not in file:
        raise file.error(name, "is missing", "give a calibration that stores its SNR, or none")
    recording, layout = _recording(file, needs_gradient=False), read_layout(file)
    snr = np.nan_to_num(file.array(name, finite=False))
    if (
        snr.ndim not in (2, 3)
        or snr.shape[-2] != layout.channels
        or snr.shape[-1] not in layout_widths(layout)
    ):
        raise file.error(name, f"has shape {snr.shape}, not (periods, channels, bins)")
    measurement = Measurement(file, layout, recording.acquisition.cycles)
    return recording, measurement.on_cycle_bins(snr.reshape(-1, *snr.shape[-2:])[0])


def _recording(file: Reader, needs_gradient: bool = True, stored_order: bool = False) -> Recording:
    check_is_mdf(file)
    check_topology(file)
    layout = read_layout(file)
    acquisition = read_acquisition(file, needs_gradient)
    measurement = Measurement(file, layout, acquisition.cycles, stored_order)
    transfer_function = stored_transfer_function(file, layout.channels, layout_widths(layout))
    return Recording(
        str(file.path),
        acquisition,
        layout.channels,
        measurement.is_background,
        measurement.measured,
        None if transfer_function is None else measurement.on_cycle_bins(transfer_function),
        read_induction(file, f"{RECEIVER}/inductionFactor", layout.channels),
        file.flag("measurement/isBackgroundCorrected"),
        file.flag("measurement/isTransferFunctionCorrected"),
        file.flag("experiment/isSimulation"),
        file.text(f"{RECEIVER}/unit", "a.u.")[:40] or "a.u.",
        measurement.read,
    )


def _calibration_positions(file: Reader) -> Array:
    """(O, 3) m, in stored order."""
    if (name := "calibration/positions") in file:
        positions = file.array(name)
        if positions.shape[1:] != (3,):
            raise file.error(name, f"has shape {positions.shape}, not (positions, 3)")
        return positions
    size, order = read_calibration_size(file), file.text("calibration/order", "xyz").lower()
    if sorted(order) != list("xyz"):
        raise file.error("calibration/order", "is not an order of x, y and z")
    slow_to_fast = ["xyz".index(letter) for letter in reversed(order)]
    index = np.indices(size[slow_to_fast].tolist()).reshape(3, -1)
    if file.flag("calibration/isMeanderingGrid") and not file.flag(
        "measurement/isFramePermutation"
    ):
        # The robot turns round at the end of each line, and of each plane.
        lines = index[0] * size[slow_to_fast[1]] + index[1]
        for axis, passes in ((2, lines), (1, index[0])):
            index[axis] = np.where(
                passes % 2, size[slow_to_fast[axis]] - 1 - index[axis], index[axis]
            )
    shares = (index[np.argsort(slow_to_fast)].T + 0.5) / size - 0.5
    return shares * file.vector("calibration/fieldOfView") + file.vector(
        "calibration/fieldOfViewCenter", np.zeros(3)
    )
