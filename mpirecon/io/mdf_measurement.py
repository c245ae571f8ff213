"""The measured data of an MDF in any layout, read in slices as spectra."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.io.hdf5 import Reader
from mpirecon.io.mdf_acquisition import RECEIVER, periods_name, read_periods, read_samples

LARGEST_VALUE = 1e100  # beyond it, squares overflow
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


class Measurement:
    """Frames are numbered in the order of acquisition, or as stored if `stored_order`."""

    def __init__(
        self, file: Reader, layout: Layout, cycles: int, stored_order: bool = False
    ) -> None:
        self._file, self._layout, self._cycles = file, layout, cycles
        self._conversion = read_conversion(file, layout)
        self._sparse = (
            _Sparse(file, layout) if file.flag("measurement/isSparsityTransformed") else None
        )
        if self._sparse:
            self.is_background, self._stored_at = self._sparse.is_background, None
        else:
            self._stored_at = None if stored_order else read_frame_order(file, layout)
            flags = read_background_flags(file, layout)
            self.is_background = flags if self._stored_at is None else flags[self._stored_at]
        self.measured = self.on_cycle_bins(
            np.ones(layout.samples // 2 + 1 if layout.bins is None else len(layout.bins), bool)
        )

    def on_cycle_bins(self, values: Array) -> Array:
        """From the stored bins (..., W), or all of them, to those of one cycle (..., K)."""
        layout, count = self._layout, self._layout.samples // 2 + 1
        if layout.bins is not None and values.shape[-1] == len(layout.bins):
            stored, values = values, np.zeros((*values.shape[:-1], count), values.dtype)
            values[..., layout.bins] = stored
        return values[..., :: self._cycles]

    def read(self, frames: Array, periods: slice) -> Array:
        layout = self._layout
        if self._sparse:
            data = self._sparse.read(frames, periods)
        else:
            data = read_frames(
                self._file,
                layout,
                frames if self._stored_at is None else self._stored_at[frames],
                periods,
            )
        check_finite(self._file, layout, data, frames)
        if layout.bins is None:
            spectra = fft.rfft(data.astype(float))[..., :: self._cycles]
        else:
            spectra = self.on_cycle_bins(data.astype(complex))
        # The conversion's offset only moves the constant bin, which no stage uses.
        spectra *= self._conversion[:, None] / layout.samples
        return spectra


def check_finite(file: Reader, layout: Layout, data: Array, frames: Array) -> None:
    if data.dtype.kind not in "iu" and not (usable := abs(data) < np.float64(LARGEST_VALUE)).all():
        raise file.error(
            layout.name,
            "holds NaN, infinity or an absurd value in frame "
            f"{frames[np.argwhere(~usable)[0, 0]] + 1}",
            "export the scan again, or leave a foreground frame out with preprocess.frames",
        )


def read_frames(file: Reader, layout: Layout, frames: Array, periods: slice) -> Array:
    """Frames by their stored numbers, in any order: (N, J, C, W)."""
    wanted, back = np.unique(frames, return_inverse=True)
    runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
    parts = []
    for run in runs:
        choice = {"N": slice(run[0], run[-1] + 1), "J": periods}
        parts.append(file.part(layout.name, tuple(choice.get(a, slice(None)) for a in layout.axes)))
    axes = layout.axes
    data = parts[0] if len(parts) == 1 else np.concatenate(parts, axes.index("N"))
    if data.dtype.kind not in "iufc":
        raise file.error(layout.name, "does not hold numbers")
    if axes.endswith("2"):
        data, axes = data[..., 0] + 1j * data[..., 1], axes[:-1]
    if "J" not in axes:
        data, axes = data[None], "J" + axes
    data = data.transpose([axes.index(axis) for axis in "NJCW"])
    return data if np.array_equal(wanted, frames) else data[back]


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


class _Sparse:
    """A calibration stored as the largest cosine coefficients over its grid."""

    def __init__(self, file: Reader, layout: Layout) -> None:
        kind = "measurement/sparsityTransformation"
        kinds = {"DCT-I": 1, "DCT-II": 2, "DCT-III": 3, "DCT-IV": 4}
        if file.text(kind) not in kinds:
            raise file.error(kind, f"is not one of {', '.join(kinds)}")
        self._file, self._layout, self._kind = file, layout, kinds[file.text(kind)]
        self._shape = tuple(read_calibration_size(file)[::-1])
        self._indices, voxels = "measurement/subsamplingIndices", int(np.prod(self._shape))
        shape = file.layout(self._indices)[0]
        if (
            layout.axes != "JCWN"
            or shape[:-1] != file.layout(layout.name)[0][:-1]
            or shape[-1] > layout.frames
        ):
            raise file.error(self._indices, f"has shape {shape}, which does not match the data's")
        self._kept = shape[-1]
        self.is_background = np.arange(voxels + layout.frames - self._kept) >= voxels

    def read(self, frames: Array, periods: slice) -> Array:
        layout, voxels = self._layout, int(np.prod(self._shape))
        width = self._file.layout(layout.name)[0][2]
        step, parts = max(2**20 // (voxels * layout.channels), 1), []
        for start in range(0, width, step):
            some = (periods, slice(None), slice(start, start + step))
            stored, places = (
                self._file.part(layout.name, some),
                self._file.part(self._indices, some),
            )
            if places.dtype.kind not in "iu" or places.min() < 1 or places.max() > voxels:
                raise self._file.error(self._indices, f"must count from 1 to {voxels}")
            full = np.zeros((*stored.shape[:-1], voxels), complex)
            np.put_along_axis(full, places.astype(int) - 1, stored[..., : self._kept], axis=-1)
            axes = [axis for axis in (-3, -2, -1) if self._shape[axis] > 1]
            full = fft.idctn(
                full.reshape(*full.shape[:-1], *self._shape), self._kind, axes=axes, norm="ortho"
            )
            whole = np.concatenate(
                [full.reshape(*stored.shape[:-1], -1), stored[..., self._kept :]], -1
            )
            parts.append(whole[..., frames])
        return np.moveaxis(np.concatenate(parts, axis=2), -1, 0)


def read_calibration_size(file: Reader) -> Array:
    name = "calibration/size"
    size = file.vector(name)
    if size.min() < 1 or size.prod() > limits.GRID_VOXELS:
        raise file.error(name, f"must be three sizes with at most {limits.GRID_VOXELS} voxels")
    return size.astype(int)
