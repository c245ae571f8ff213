"""How the measured data of an MDF are stored, from its flags and shapes."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.acquisition import (
    RECEIVER,
    is_calibration,
    periods_name,
    read_periods,
    read_samples,
)

CONVERSION = f"{RECEIVER}/dataConversionFactor"
_VERSION_1_DATA = ("measurement/dataTD", "measurement/dataFD", "calibration/dataFD")
_UNSTORED_FRAMES, _UNSTORED_VALUES = 100_000, 2**28  # fewer are quickly read, and found blank


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and how the data are stored.

    axes: a letter per stored axis: N frames, J periods, C channels, W samples or bins, and 2 for
    real and imaginary part. N, J and C may be left out if they have length 1.
    bins: the 0-based bin of each entry along W; None in the time domain.
    """

    name: str
    axes: str
    frames: int
    periods: int
    channels: int
    samples: int
    bins: Array | None

    @property
    def widths(self) -> set[int]:
        """The lengths that a table per bin may have: all bins, or only the stored ones."""
        return {self.samples // 2 + 1} | (set() if self.bins is None else {len(self.bins)})


def read_layout(file: Reader) -> Layout:
    name = file.first("measurement/data", *_VERSION_1_DATA)
    hint = "this is an image" if "reconstruction/data" in file else "the file holds no measurement"
    file.require(name in file, name, "is missing", f"{hint}, so give a raw scan")
    shape, is_complex = file.layout(name)[0], file.require_kind(name, "iufc") == "c"
    periods, samples = read_periods(file), read_samples(file)
    channels = file.count(f"{RECEIVER}/numChannels", limits.CHANNELS)
    if name in _VERSION_1_DATA:
        is_spectrum, frames_last = name.endswith("FD"), name.startswith("calibration")
    else:
        is_spectrum = file.flag("measurement/isFourierTransformed")
        frames_last = file.flag(
            file.first("measurement/isFastFrameAxis", "measurement/isTransposed")
        )
    file.require(
        is_spectrum or not is_complex,
        name,
        "is complex, but isFourierTransformed is 0",
        "correct the flag",
    )
    bins = selected_bins(file, samples) if is_spectrum else None

    axes = ("JCWN" if frames_last else "NJCW") + ("2" if is_spectrum and not is_complex else "")
    sizes = {"J": periods, "C": channels, "W": samples if bins is None else len(bins), "2": 2}
    stored = _stored_axes(axes, sizes, shape)
    if stored is None:
        labels = {
            "N": "frames",
            "J": f"{periods} periods",
            "C": f"{channels} channels",
            "W": f"{sizes['W']} {'bins' if is_spectrum else 'samples'}",
            "2": "2 parts",
        }
        raise file.error(
            name,
            f"has shape {shape}, but the header and flags describe "
            f"({', '.join(labels[a] for a in axes)})",
            f"check the axis order, the flags in /measurement and /{periods_name(file)}",
        )
    frames = shape[stored.index("N")] if "N" in stored else 1
    check_frames(file, name, frames, _UNSTORED_VALUES)
    return Layout(name, stored, frames, periods, channels, samples, bins)


def _stored_axes(axes: str, sizes: dict[str, int], shape: tuple[int, ...]) -> str | None:
    """Find which of `axes` are in `shape`. Version 1 and MATLAB leave out some of length 1."""
    optional = [axis for axis in "JCN" if sizes.get(axis, 1) == 1]
    for dropped in combinations(optional, max(len(axes) - len(shape), 0)):
        kept = "".join(axis for axis in axes if axis not in dropped)
        if len(kept) == len(shape) and all(
            sizes.get(axis, n) == n for axis, n in zip(kept, shape, strict=True)
        ):
            return kept
    return None


def check_frames(file: Reader, name: str, frames: int, most_unwritten: float = math.inf) -> None:
    """Refuse too many frames, or a large dataset that would take long to read as mostly zeros."""
    shape = file.layout(name)[0]
    file.require(
        1 <= frames <= limits.FRAMES,
        name,
        f"has {frames} frames, outside the limits 1 to {limits.FRAMES}",
    )
    if frames > _UNSTORED_FRAMES or math.prod(shape) > most_unwritten:
        share = file.written_share(name)
        file.require(
            share >= 0.5,
            name,
            f"has shape {shape}, but only {share:.0%} of that was written",
            "its writer may have been stopped, so export the frames that it has",
        )


def selected_bins(file: Reader, samples: int) -> Array:
    if not file.flag("measurement/isFrequencySelection"):
        return np.arange(samples // 2 + 1)
    return _one_based(file, "measurement/frequencySelection", samples // 2 + 1, "bin")


def _one_based(file: Reader, name: str, count: int, what: str) -> Array:
    """Read a list of distinct numbers from 1 to `count`, and return them as indices from 0."""
    numbers = file.array(name).ravel()
    file.require(
        len(np.intersect1d(numbers, np.arange(1, count + 1))) == len(numbers),
        name,
        f"must list each {what} at most once, counting from 1 to {count}",
    )
    return numbers.astype(int) - 1


def read_background_flags(file: Reader, frames: int) -> Array:
    """Read which frames are empty: bool (N,), in stored order."""
    name = "measurement/isBackgroundFrame"
    flags = file.array(name, default=np.zeros(frames)).ravel()
    file.require(len(flags) == frames, name, f"has {len(flags)} entries for {frames} frames")
    return flags != 0


def read_permutation(file: Reader, frames: int) -> Array | None:
    """Read when each stored frame was recorded, as a rank; None if in the order stored."""
    if not file.flag("measurement/isFramePermutation"):
        return None
    name = "measurement/framePermutation"
    ranks = _one_based(file, name, frames, "frame")
    file.require(len(ranks) == frames, name, f"has {len(ranks)} entries for {frames} frames")
    return ranks


def applied_conversion(file: Reader, layout: Layout, wanted: bool | None) -> tuple[Array, str]:
    """Return the factors (C,) on the stored values, and a warning if that choice is a guess.

    MPIFiles.jl applies the conversion factor when it makes spectra, and keeps it in the file too.
    `wanted` says whether spectra still need it; None leaves that to the signs of MPIFiles.jl.
    """
    factors, is_matrix = read_conversion(file, layout), is_calibration(file)
    if layout.bins is None or file.layout(layout.name)[1].kind in "iu" or wanted:
        return factors, ""
    is_julia = "version" in file and file.layout("version")[1].kind == "S"  # h5py's have no length
    is_applied = wanted is None and not (is_matrix or is_julia)
    averages = file.number("acquisition/numAverages", 0, np.inf, 1) if is_matrix else 1
    is_sure = wanted is False or np.allclose(factors, 1) or np.allclose(factors * averages, 1)
    key = "particles.matrix_conversion" if is_matrix else "preprocess.conversion"
    warning = (
        f"{file.path}: /{CONVERSION} is {factors[0]:g}, and is {'not ' * (not is_applied)}applied "
        "to the spectra. MPIFiles.jl stores them scaled already, but other programs may not. If "
        f"amounts are off by that factor, set {key}={str(not is_applied).lower()}."
    )
    return factors if is_applied else factors**0, "" if is_sure else warning


def read_conversion(file: Reader, layout: Layout) -> Array:
    """Read the factor from stored values to the receiver's unit, (C,)."""
    table = file.array(CONVERSION, default=[1, 0])
    file.require(
        table.shape in ((layout.channels, 2), (1, 2), (2,)),
        CONVERSION,
        f"has shape {table.shape}, not ({layout.channels}, 2)",
    )
    file.require(abs(table).max() <= 1e30, CONVERSION, f"reaches {abs(table).max():g}")
    return np.broadcast_to(table[..., 0], layout.channels)


def read_calibration_size(file: Reader) -> Array:
    size = file.vector("calibration/size")
    file.require(
        size.min() >= 1 and size.prod() <= limits.GRID_VOXELS,
        "calibration/size",
        f"must be three sizes with at most {limits.GRID_VOXELS} voxels",
    )
    return size.astype(int)
