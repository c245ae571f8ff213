"""Transfer functions from other files: MDF, MPIFiles' .h5 and Touchstone."""

import io
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.axes import axis_names
from mpirecon.config.preprocess import Preprocess
from mpirecon.config.text_files import read_text
from mpirecon.config.values import counted
from mpirecon.context import log
from mpirecon.data.overrides import TRANSFER_KEY
from mpirecon.data.recording import Receivers, TransferFunction
from mpirecon.errors import ParameterError
from mpirecon.io.formats.hdf5 import Reader, open_file
from mpirecon.io.formats.mdf import acquisition as mdf_acquisition
from mpirecon.io.formats.mdf import layout as mdf_layout
from mpirecon.io.formats.mdf import scan as mdf_scan
from mpirecon.io.formats.mdf.acquisition import RECEIVER
from mpirecon.io.formats.stored_image import reading


@dataclass(frozen=True, eq=False)
class Curves:
    """The transfer functions in a file, on its own frequencies.

    frequencies: (M,) Hz, rising. values: complex (C, M), 0 if unknown. induction: (C,).
    with_derivative: the rows whose unit says that they start from the magnetic moment.
    """

    frequencies: Array
    values: Array
    induction: Array
    with_derivative: tuple[int, ...] = ()


def is_touchstone(path: Path) -> bool:
    return path.suffix.lower() in (".s1p", ".s2p", ".ts")


def read_curves(path: Path) -> Curves:
    if is_touchstone(path):
        return _touchstone(path)
    with open_file(path, "a transfer function as MDF, MPIFiles.jl's .h5 or Touchstone") as file:
        return _from_mdf(file) if "acquisition" in file else _from_mpifiles(file)


def load_transfer_function(
    paths: Sequence[str | Path],
    receivers: Receivers,
    channels: tuple[int, ...],
    frequencies: Array,
    settings: Preprocess,
    warn: Callable[[str], None],
) -> TransferFunction:
    """Interpolate the curves of `channels` linearly to `frequencies` (K,) Hz; constant beyond.

    A derivative that a file's unit declares is taken out, unless `settings` decide the matter.
    """
    files = [read_curves(Path(path)) for path in paths]
    if len(files) > 1 and any(len(curves.values) > 1 for curves in files):
        raise ParameterError(
            TRANSFER_KEY, "a file with several channels must stand alone; give just that"
        )
    each = [(curves, row) for curves in files for row in range(len(curves.values))]
    if len(each) == len(receivers):
        each = [each[receivers.index(channel)] for channel in channels]
    elif len(each) > max(channels):
        each = [each[channel] for channel in channels]
    elif len(each) != len(channels):
        raise ParameterError(
            TRANSFER_KEY,
            f"it has {counted(len(each), 'channel')}; give one for each of {axis_names(channels)}",
        )
    by_unit = settings.transfer_function_includes_derivative == "auto"
    with_derivative = [by_unit and row in curves.with_derivative for curves, row in each]
    if any(with_derivative):
        log.info("The transfer function's unit says that it includes the time derivative.")
    integral = np.divide(-1j, 2 * np.pi * frequencies, out=0j * frequencies, where=frequencies > 0)
    values, top = [], frequencies[-1]
    for curves, row in each:
        first, last = curves.frequencies[[0, -1]]
        if not first <= top / 4 <= last:
            raise ParameterError(
                TRANSFER_KEY,
                f"it spans {first:g} to {last:g} Hz and the scan 0 to {top:g} Hz; "
                "check its frequency unit",
            )
        if last < 0.9 * top:
            warn(f"The transfer function ends at {last:g} Hz and is held constant above.")
        known = np.interp(frequencies, curves.frequencies, curves.values[row] != 0) > 0.999
        values.append(np.interp(frequencies, curves.frequencies, curves.values[row]) * known)
    return TransferFunction(
        np.array(values) * np.where(np.c_[with_derivative], integral, 1),
        np.array([curves.induction[row] for curves, row in each]),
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
    frequencies, values = file.array("frequencies").ravel(), file.curves("transferFunction")
    file.require(
        values.shape[1:] == frequencies.shape,
        "transferFunction",
        f"has shape {values.shape}, not (channels, {len(frequencies)})",
    )
    order = np.argsort(frequencies)
    induction = mdf_scan.read_induction(file, "inductionFactor", len(values))
    units = file.texts("unit").ravel() if "unit" in file else np.array([""])
    file.require(
        len(units) in (1, len(values)),
        "unit",
        f"has {len(units)} entries for {len(values)} channels",
    )
    rows = np.flatnonzero([*map(_is_volts_per_moment, np.broadcast_to(units, len(values)))])
    return Curves(frequencies[order], values[:, order], induction, tuple(rows))


def _is_volts_per_moment(unit: str) -> bool:
    """Whether a unit has volts, amperes and metres, and no time, as MPIFiles.jl's V m^2 A^-1."""
    symbols = re.findall(r"[^\W\d_]+", unicodedata.normalize("NFKC", unit))
    return sorted(symbol[-1] for symbol in symbols) == ["A", "V", "m"]


def _touchstone(path: Path) -> Curves:
    """Read S21 of a two-port, or the only parameter of a one-port."""
    from skrf.io.touchstone import Touchstone  # slow to import

    content = read_text(path, limits.TOUCHSTONE_BYTES, "export fewer points")
    remedy = "export it again, with a point for decimals and a line such as '# Hz S DB R 50'"
    with reading(path, "Touchstone", remedy):
        text = io.StringIO(content, newline=None)
        text.name = path.name.lower()
        frequencies, matrices = Touchstone(text).get_sparameter_arrays()
        values = matrices[:, min(matrices.shape[1] - 1, 1), 0]
        if (
            len(values) < 2
            or not np.isfinite([frequencies, values]).all()
            or (np.diff(frequencies) < 0).any()
        ):
            raise ValueError("it needs two or more finite points, by rising frequency")
    return Curves(frequencies, values[None], np.ones(1))
