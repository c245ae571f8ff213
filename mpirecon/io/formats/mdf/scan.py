"""MDF scans and empty scans as recordings, with their channels as stored."""

import contextlib
from collections.abc import Iterator

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.data.overrides import TRANSFER_KEY, Override, gradient_text, offsets_text
from mpirecon.data.recording import Receivers, Recording
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.acquisition import (
    GRADIENT,
    OFFSET,
    RECEIVER,
    check_topology,
    is_calibration,
    is_hybrid,
    read_acquisition,
    read_gradient,
    read_offset,
    read_periods,
)
from mpirecon.io.formats.mdf.layout import read_layout
from mpirecon.io.formats.mdf.measurement import Measurement
from mpirecon.physics.sequence import AXIS_NAMES
from mpirecon.preprocess.geometry.given_fields import given_gradient, given_offsets

RECEIVER_AXES = f"{RECEIVER}/_axes"  # our own: "x", "y" or "z" for each stored channel


def read_scan(file: Reader, settings: Preprocess | None = None) -> Recording:
    """Read a scan. It is valid while the file is open, since frames are read on demand."""
    recording, measurement = read_recording(file, settings)
    if measurement.note not in ("", *file.notes) and not is_calibration(file):
        file.notes.append(measurement.note)
    check_foreground(file, recording.is_background)
    return recording


def read_empty_scan(file: Reader, settings: Preprocess | None = None) -> Recording:
    return read_recording(file, settings, needs_gradient=False)[0]


def check_foreground(file: Reader, is_background: Array) -> None:
    file.require(
        not is_background.all(),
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
    """Read the transfer function: complex (C, W), with W in `widths`; 0 where it is not finite."""
    name = transfer_function_name(file)
    if name not in file:
        return None
    values = file.curves(name, finite=False)
    file.require(
        values.shape in [(channels, width) for width in widths],
        name,
        f"has shape {file.layout(name)[0]}, not ({channels} channels, {min(widths)} bins)",
    )
    return values


def read_induction(file: Reader, name: str, channels: int) -> Array:
    """Read the coils' induction factors (C,). A missing one or a placeholder of 0 gives 1."""
    values = file.array(name, default=1).ravel()
    file.require(
        len(values) in (1, channels), name, f"has {len(values)} entries for {channels} channels"
    )
    return np.broadcast_to(np.where(values == 0, 1, values), channels)


def snr_name(file: Reader) -> str:
    return file.first("calibration/snr", "calibration/snrFD")


def read_snr(file: Reader, recording: Recording) -> Array:
    """Read a calibration's SNR (C, K) in the first period."""
    name = snr_name(file)
    file.require(
        name in file, name, "is missing", "give a calibration that stores its SNR, or none"
    )
    layout, snr = read_layout(file), np.atleast_2d(np.nan_to_num(file.array(name, finite=False)))
    file.require(
        snr.ndim <= 3 and snr.shape[-2] == layout.channels and snr.shape[-1] in layout.widths,
        name,
        f"has shape {file.layout(name)[0]}, not (periods, channels, bins)",
    )
    measurement = Measurement(file, layout, recording.acquisition.cycles)
    return measurement.on_cycle_bins(snr.reshape(-1, *snr.shape[-2:])[0])


def read_recording(
    file: Reader,
    settings: Preprocess | None,
    needs_gradient: bool = True,
    stored_order: bool = False,
    convert: bool | None = None,
) -> tuple[Recording, Measurement]:
    """Read a scan or a calibration, together with the reader of its data.

    `stored_order` and `convert` are as for `Measurement`.
    """
    check_is_mdf(file)
    check_topology(file)
    layout = read_layout(file)
    acquisition = read_acquisition(file, settings, needs_gradient)
    if settings and settings.conversion != "auto" and not is_calibration(file):
        convert = settings.conversion
    measurement = Measurement(file, layout, acquisition.cycles, stored_order, convert)
    transfer_function = stored_transfer_function(file, layout.channels, layout.widths)
    recording = Recording(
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
        _stated_receivers(file, layout.channels),
        tuple(_overridden(file, settings or Preprocess())),
    )
    return recording, measurement


def _overridden(file: Reader, settings: Preprocess) -> Iterator[Override]:
    """Yield the values in the file that `settings` replace by different ones."""
    periods = read_periods(file)
    if (gradient := given_gradient(settings, periods)) is not None and not is_hybrid(file):
        with contextlib.suppress(InputError):  # an unusable value states nothing
            stated = read_gradient(file, periods)
            if abs(stated - gradient).max() > 1e-3 * abs(gradient).max():
                yield Override(
                    GRADIENT, "preprocess.gradient", *map(gradient_text, (stated, gradient))
                )
    if (offsets := given_offsets(settings, periods)) is not None and OFFSET in file:
        with contextlib.suppress(InputError):
            stated = read_offset(file, periods)
            if abs(stated - offsets).max() > 1e-6:
                yield Override(OFFSET, "preprocess.offsets", *map(offsets_text, (stated, offsets)))
    if settings.receivers != "auto" and RECEIVER_AXES in file:
        axes = f"[{file.text(RECEIVER_AXES)}]", f"[{', '.join(settings.receivers)}]"
        if axes[0] != axes[1]:
            yield Override(RECEIVER_AXES, "preprocess.receivers", *axes)
    name, curve = transfer_function_name(file), settings.analog_transfer_function
    if curve not in ("auto", True) and name in file:
        given = ", ".join(curve) if isinstance(curve, tuple) else "a flat one"
        yield Override(name, TRANSFER_KEY, "a measured curve", given)


def _stated_receivers(file: Reader, channels: int) -> Receivers | None:
    if RECEIVER_AXES not in file:
        # Our simulations store every axis from x up to the last one imaged.
        return tuple(range(channels)) if "_provenance" in file and channels <= 3 else None
    names = file.texts(RECEIVER_AXES).ravel().tolist()
    file.require(
        len(names) == len(set(names) & set(AXIS_NAMES)) == channels,
        RECEIVER_AXES,
        f"must name an axis for each of the {channels} channels",
    )
    return tuple(map(AXIS_NAMES.index, names))
