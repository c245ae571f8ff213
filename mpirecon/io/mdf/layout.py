"""How the measured data of an MDF are stored, from its flags and shapes."""

from dataclasses import dataclass

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.io.hdf5 import Reader
from mpirecon.io.mdf.acquisition import RECEIVER, periods_name, read_periods, read_samples

_VERSION_1_DATA = ("measurement/dataTD", "measurement/dataFD", "calibration/dataFD")


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and how the data are stored.

    axes: a letter per stored axis: N frames, J periods, C channels, W samples or bins, and 2 for
    real and imaginary part. bins: the 0-based bin of each entry along W; None in the time domain.
    """

    name: str
    axes: str
    frames: int
    periods: int
    channels: int
    samples: int
    bins: Array | None


def read_layout(file: Reader) -> Layout:
    name = file.first("measurement/data", *_VERSION_1_DATA)
    if name not in file:
        hint = (
            "this is an image" if "reconstruction/data" in file else "the file holds no measurement"
        )
        raise file.error(name, "is missing", f"{hint}, so give a raw scan")
    shape, dtype = file.layout(name)
    is_complex = dtype.kind == "c" or len(dtype.names or ()) == 2
    if dtype.kind not in "iuf" and not is_complex:
        raise file.error(name, "does not hold numbers")
    periods, samples = read_periods(file), read_samples(file)
    channels = file.count(f"{RECEIVER}/numChannels", limits.CHANNELS)
    if name in _VERSION_1_DATA:
        is_spectrum, frames_last = name.endswith("FD"), name.startswith("calibration")
    else:
        is_spectrum = file.flag("measurement/isFourierTransformed")
        frames_last = file.flag(
            file.first("measurement/isFastFrameAxis", "measurement/isTransposed")
        )
    if is_complex and not is_spectrum:
        raise file.error(name, "is complex, but isFourierTransformed is 0", "correct the flag")
    bins = selected_bins(file, samples) if is_spectrum else None

    axes = ("JCWN" if frames_last else "NJCW") + ("2" if is_spectrum and not is_complex else "")
    if name in _VERSION_1_DATA and len(shape) == len(axes) - 1 and periods == 1:
        axes = axes.replace("J", "")
    sizes = {"J": periods, "C": channels, "W": samples if bins is None else len(bins), "2": 2}
    if len(shape) != len(axes) or any(
        sizes.get(axis, n) != n for axis, n in zip(axes, shape, strict=True)
    ):
        labels = {
            "N": "frames",
            "J": f"{periods} periods",
            "C": f"{channels} channels",
            "2": "2 parts",
        }
        labels["W"] = f"{sizes['W']} {'bins' if is_spectrum else 'samples'}"
        raise file.error(
            name,
            f"has shape {shape}, but the header and flags describe "
            f"({', '.join(labels[a] for a in axes)})",
            f"check the axis order, the flags in /measurement and /{periods_name(file)}",
        )
    frames = shape[axes.index("N")]
    if not 1 <= frames <= limits.FRAMES:
        raise file.error(name, f"has {frames} frames, outside the limits 1 to {limits.FRAMES}")
    return Layout(name, axes, frames, periods, channels, samples, bins)


def selected_bins(file: Reader, samples: int) -> Array:
    name, count = "measurement/frequencySelection", samples // 2 + 1
    if not file.flag("measurement/isFrequencySelection"):
        return np.arange(count)
    return _one_based(file, name, count, "bin")


def _one_based(file: Reader, name: str, count: int, what: str) -> Array:
    """A list of distinct numbers from 1 to `count`, as indices."""
    numbers = file.array(name).ravel()
    if (
        (numbers % 1).any()
        or numbers.min() < 1
        or numbers.max() > count
        or len(np.unique(numbers)) < len(numbers)
    ):
        raise file.error(name, f"must list each {what} at most once, counting from 1 to {count}")
    return numbers.astype(int) - 1


def read_background_flags(file: Reader, layout: Layout) -> Array:
    """(N,) in stored order."""
    name = "measurement/isBackgroundFrame"
    flags = file.array(name).ravel() if name in file else np.zeros(layout.frames)
    if len(flags) != layout.frames:
        raise file.error(name, f"has {len(flags)} entries for {layout.frames} frames")
    return flags != 0


def read_frame_order(file: Reader, layout: Layout) -> Array | None:
    """Where each frame is stored, if that is not in the order of acquisition."""
    if not file.flag("measurement/isFramePermutation"):
        return None
    name = "measurement/framePermutation"
    acquired = _one_based(file, name, layout.frames, "frame")
    if len(acquired) != layout.frames:
        raise file.error(name, f"has {len(acquired)} entries for {layout.frames} frames")
    return np.argsort(acquired)


def read_conversion(file: Reader, layout: Layout) -> Array:
    """The factor from stored values to the receiver's unit, (C,)."""
    name = f"{RECEIVER}/dataConversionFactor"
    table = file.array(name) if name in file else np.array([1.0, 0.0])
    if table.shape not in ((layout.channels, 2), (1, 2), (2,)):
        raise file.error(name, f"has shape {table.shape}, not ({layout.channels}, 2)")
    if abs(table).max() > 1e30:
        raise file.error(name, f"reaches {abs(table).max():g}")
    return np.broadcast_to(table[..., 0], layout.channels)


def read_calibration_size(file: Reader) -> Array:
    name = "calibration/size"
    size = file.vector(name)
    if size.min() < 1 or size.prod() > limits.GRID_VOXELS:
        raise file.error(name, f"must be three sizes with at most {limits.GRID_VOXELS} voxels")
    return size.astype(int)
