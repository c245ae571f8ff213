"""The measured data of an MDF in any layout, read in slices as spectra."""

import contextlib
from collections.abc import Iterator

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.recording import BLOCK_SAMPLES, Piece
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.layout import (
    Layout,
    applied_conversion,
    read_background_flags,
    read_frame_order,
)
from mpirecon.io.formats.mdf.sparse import SparseCalibration

LARGEST_VALUE = 1e100  # beyond it, squares overflow


class Measurement:
    """Reads frames in the order of acquisition, or as stored if `stored_order`.

    convert: whether spectra need the conversion factor, if that is known. note: the warning if not.
    acquired: (N,) when each stored frame was recorded, as a rank; None if in the order stored.
    """

    def __init__(
        self,
        file: Reader,
        layout: Layout,
        cycles: int,
        stored_order: bool = False,
        convert: bool | None = None,
    ) -> None:
        self._file, self._layout, self._cycles = file, layout, cycles
        self._conversion, self.note = applied_conversion(file, layout, convert)
        self._sparse, order = None, None
        if file.flag("measurement/isSparsityTransformed"):
            self._sparse = SparseCalibration(file, layout)
            flags = self._sparse.is_background
            with contextlib.suppress(InputError):  # it may count coefficients, and tell nothing
                order = read_frame_order(file, len(flags))
        else:
            flags, order = (
                read_background_flags(file, layout),
                read_frame_order(file, layout.frames),
            )
        self.acquired = None if order is None else np.argsort(order)
        self._stored_at = None if stored_order else order
        self.is_background = flags if self._stored_at is None else flags[self._stored_at]
        self.measured = self.on_cycle_bins(
            np.ones(layout.samples // 2 + 1 if layout.bins is None else len(layout.bins), bool)
        )

    def on_cycle_bins(self, values: Array) -> Array:
        """Map values on the stored bins (..., W), or on all, to those of one cycle (..., K)."""
        layout, count = self._layout, self._layout.samples // 2 + 1
        if layout.bins is not None and values.shape[-1] == len(layout.bins):
            stored, values = values, np.zeros((*values.shape[:-1], count), values.dtype)
            values[..., layout.bins] = stored
        return values[..., :: self._cycles]

    def read(self, frames: Array, periods: slice) -> Array:
        """Read one cycle's spectra: complex (frames, periods, C, K), scaled as rfft / samples."""
        layout = self._layout
        stored = frames if self._stored_at is None else self._stored_at[frames]
        if self._sparse:
            data = self._sparse.read(stored, periods)
        else:
            data = read_frames(self._file, layout, stored, periods)
        check_finite(self._file, layout, data, frames)
        if layout.bins is None:
            from scipy import fft  # slow to import, and `inspect` gets by without

            spectra = fft.rfft(data.astype(float))[..., :: self._cycles]
        else:
            spectra = self.on_cycle_bins(data.astype(complex))
        # The conversion's offset only moves the constant bin, which no stage uses.
        spectra *= self._conversion[:, None] / layout.samples
        return spectra

    @property
    def has_whole_rows(self) -> bool:
        """Whether all frames of a bin lie together, as in most calibrations."""
        return self._layout.bins is not None and "WN" in self._layout.axes

    def rows(self) -> Iterator[Piece]:
        """Yield blocks of bins with all their frames in stored order. Needs `has_whole_rows`."""
        layout, step = self._layout, max(4 * BLOCK_SAMPLES // len(self.is_background), 1)
        for period, channel in np.ndindex(layout.periods, layout.channels):
            for start in range(0, len(np.asarray(layout.bins)), step):
                yield self._run(period, channel, slice(start, start + step))

    def some_rows(self, frames: Array, period: int, bins: Array) -> Array:
        """Read a few `bins` of all channels, (frames, R), from a measurement in stored order."""
        layout = self._layout
        if self.has_whole_rows:
            stored = np.flatnonzero(np.isin(np.asarray(layout.bins), bins * self._cycles)).tolist()
            runs = [
                self._run(period, channel, slice(index, index + 1)).values[frames]
                for channel in range(layout.channels)
                for index in stored
            ]
            return np.hstack([np.zeros((len(frames), 0)), *runs])
        blocks = -(-len(frames) * layout.channels * layout.samples // BLOCK_SAMPLES)
        parts = np.array_split(frames, min(blocks, len(frames)))
        rows = [self.read(part, slice(period, period + 1))[..., bins] for part in parts]
        return np.concatenate(rows).reshape(len(frames), layout.channels * len(bins))

    def _run(self, period: int, channel: int, stored_bins: slice) -> Piece:
        layout, where = self._layout, (period, channel, stored_bins)
        if self._sparse:
            values = self._sparse.expand(where)
        else:
            stored = [at for axis, at in zip("JCW", where, strict=True) if axis in layout.axes]
            values = self._file.part(layout.name, tuple(stored))
        if values.dtype.kind not in "iufc":
            raise self._file.type_error(layout.name, "numbers")
        if layout.axes.endswith("2"):
            values = values[..., 0] + 1j * values[..., 1]
        check_finite(self._file, layout, values.T, np.arange(len(self.is_background)))
        bins, between = np.divmod(np.asarray(layout.bins)[stored_bins], self._cycles)
        values = values[between == 0].T * float(self._conversion[channel] / layout.samples)
        return Piece(period, channel, slice(None), bins[between == 0], values)


def check_finite(file: Reader, layout: Layout, data: Array, frames: Array) -> None:
    if data.dtype.kind not in "iu" and not (usable := abs(data) < np.float64(LARGEST_VALUE)).all():
        raise file.error(
            layout.name,
            "holds NaN, infinity or an absurd value in frame "
            f"{frames[np.argwhere(~usable)[0, 0]] + 1}",
            "export the scan again, or leave a foreground frame out with preprocess.frames",
        )


def read_frames(file: Reader, layout: Layout, frames: Array, periods: slice) -> Array:
    """Read frames by their stored numbers, given in any order: (N, J, C, W)."""
    wanted, back = np.unique(frames, return_inverse=True)
    runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
    parts = []
    for run in runs:
        choice = {"N": slice(run[0], run[-1] + 1), "J": periods}
        parts.append(file.part(layout.name, tuple(choice.get(a, slice(None)) for a in layout.axes)))
    axes = layout.axes
    data = parts[0] if len(parts) == 1 else np.concatenate(parts, axes.index("N"))
    if data.dtype.kind not in "iufc":
        raise file.type_error(layout.name, "numbers")
    if axes.endswith("2"):
        data, axes = data[..., 0] + 1j * data[..., 1], axes[:-1]
    for axis in "NJC":
        if axis not in axes:
            data, axes = data[None], axis + axes
    data = data.transpose([axes.index(axis) for axis in "NJCW"])
    return data if np.array_equal(wanted, frames) else data[back]
