"""Transfer functions from other files: MDF, MPIFiles' .h5 and Touchstone."""

import io
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.axes import axis_names
from mpirecon.context import Context
from mpirecon.data.recording import TransferFunction
from mpirecon.errors import InputError, ParameterError
from mpirecon.io.hdf5 import Reader, open_file
from mpirecon.io.mdf import acquisition as mdf_acquisition
from mpirecon.io.mdf import layout as mdf_layout
from mpirecon.io.mdf import scan as mdf_scan
from mpirecon.io.mdf.acquisition import RECEIVER

KEY = "preprocess.analog_transfer_function"


@dataclass(frozen=True, eq=False)
class Curves:
    """frequencies: (M,) Hz, rising. values: complex (C, M), 0 if unknown. induction: (C,)."""

    frequencies: Array
    values: Array
    induction: Array


def is_touchstone(path: Path) -> bool:
    return path.suffix.lower() in (".s1p", ".s2p", ".ts")


def read_curves(path: Path) -> Curves:
    if is_touchstone(path):
        return _touchstone(path)
    with open_file(path) as file:
        return _from_mdf(file) if "acquisition" in file else _from_mpifiles(file)


def load_transfer_function(
    paths: tuple[str, ...], channels: tuple[int, ...], frequencies: Array, context: Context
) -> TransferFunction:
    """For `channels`, on `frequencies` (K,) Hz: linear between points, constant beyond the ends."""
    files = [read_curves(Path(path)) for path in paths]
    if len(files) > 1 and any(len(curves.values) > 1 for curves in files):
        raise ParameterError(KEY, "a file with several channels must stand alone; give just that")
    each = [(curves, row) for curves in files for row in range(len(curves.values))]
    if len(each) > max(channels):
        each = [each[channel] for channel in channels]
    elif len(each) != len(channels):
        raise ParameterError(
            KEY, f"it has {len(each)} channel(s); give one for each of {axis_names(channels)}"
        )
    values = []
    for curves, row in each:
        if (
            curves.frequencies[-1] < frequencies[-1] / 4
            or curves.frequencies[0] > frequencies[-1] / 4
        ):
            span = f"{curves.frequencies[0]:g} to {curves.frequencies[-1]:g} Hz"
            problem = (
                f"it spans {span} and the scan 0 to {frequencies[-1]:g} Hz; "
                "check its frequency unit"
            )
            raise ParameterError(KEY, problem)
        if curves.frequencies[-1] < 0.9 * frequencies[-1]:
            context.warn(
                f"The transfer function ends at {curves.frequencies[-1]:g} Hz and "
                "is held constant above."
            )
        known = np.interp(frequencies, curves.frequencies, curves.values[row] != 0) > 0.999
        values.append(np.interp(frequencies, curves.frequencies, curves.values[row]) * known)
    return TransferFunction(
        np.array(values), np.array([curves.induction[row] for curves, row in each])
    )


def _from_mdf(file: Reader) -> Curves:
    samples, step = mdf_acquisition.read_samples(file), mdf_acquisition.read_step(file)
    channels = file.count(f"{RECEIVER}/numChannels", limits.CHANNELS)
    bins, count = mdf_layout.selected_bins(file, samples), samples // 2 + 1
    stored = mdf_scan.stored_transfer_function(file, channels, {count, len(bins)})
    if stored is None:
        raise file.error(
            mdf_scan.transfer_function_name(file), "is missing", "give a file that has one"
        )
    values = np.zeros((channels, count), complex)
    values[:, bins if stored.shape[1] == len(bins) else slice(None)] = stored
    induction = mdf_scan.read_induction(file, f"{RECEIVER}/inductionFactor", channels)
    return Curves(np.fft.rfftfreq(samples, step), values, induction)


def _from_mpifiles(file: Reader) -> Curves:
    frequencies, values = file.array("frequencies").ravel(), file.array("transferFunction", "iufc")
    stored = values.shape
    if values.ndim == 3 and values.shape[2] == 2:  # the older layout
        values = values[..., 0] + 1j * values[..., 1]
    values = np.atleast_2d(values)
    if values.ndim != 2 or values.shape[1] != len(frequencies):
        raise file.error(
            "transferFunction", f"has shape {stored}, not (channels, {len(frequencies)})"
        )
    order = np.argsort(frequencies)
    induction = mdf_scan.read_induction(file, "inductionFactor", len(values))
    return Curves(frequencies[order], values[:, order].astype(complex), induction)


def _touchstone(path: Path) -> Curves:
    """S21 of a two-port, or the only parameter of a one-port."""
    from skrf.io.touchstone import Touchstone  # slow to import

    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file; check the path")
    if path.stat().st_size > limits.TOUCHSTONE_BYTES:
        raise InputError(
            f"{path}: over the limit of {limits.TOUCHSTONE_BYTES} bytes; export fewer points"
        )
    try:
        raw = path.read_bytes()
        encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        text = io.StringIO(raw.decode(encoding, errors="replace"), newline=None)
        text.name = path.name.lower()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frequencies, matrices = Touchstone(text).get_sparameter_arrays()
        values = matrices[:, min(matrices.shape[1] - 1, 1), 0]
        if (
            len(values) < 2
            or not np.isfinite([frequencies, values]).all()
            or (np.diff(frequencies) < 0).any()
        ):
            raise ValueError("it needs two or more finite points, by rising frequency")
    except Exception as error:  # the parser raises whatever a malformed line happens to cause
        raise InputError(
            f"{path}: not a readable Touchstone file ({str(error)[:100]}); "
            "export it again, with a point for decimals and a line such as '# Hz S DB R 50'"
        ) from None
    return Curves(frequencies, values[None], np.ones(1))
