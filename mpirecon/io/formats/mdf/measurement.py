"""The measured data of an MDF in any layout, read in slices as spectra."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.recording import BLOCK_SAMPLES, EVERY, Piece, blocks_of, runs_of
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.layout import (
    Layout,
    applied_conversion,
    read_background_flags,
    read_permutation,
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
        self._source: Callable[[Array, slice, slice, slice], Array]
        self._source, self.acquired = partial(read_frames, file, layout), None
        if file.flag("measurement/isSparsityTransformed"):
            sparse = SparseCalibration(file, layout)
            self._source, flags = sparse.read, sparse.is_background
            with contextlib.suppress(InputError):  # it may count coefficients, and tell nothing
                self.acquired = read_permutation(file, len(flags))
        else:
            flags = read_background_flags(file, layout.frames)
            self.acquired = read_permutation(file, layout.frames)
        self._stored_at = np.arange(len(flags))
        if self.acquired is not None and not stored_order:
            self._stored_at = np.argsort(self.acquired)
        self.is_background = flags[self._stored_at]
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

    def read(self, frames: Array, periods: slice, channels: slice = EVERY) -> Array:
        """Read one cycle's spectra: complex (frames, periods, C, K), scaled as rfft / samples."""
        layout, stored = self._layout, self._values(frames, periods, EVERY, EVERY)
        data = stored[:, :, channels].astype(float if layout.bins is None else complex, "C")
        # The conversion's offset only moves the constant bin, which no stage uses.
        data *= self._conversion[channels, None] / layout.samples
        if layout.bins is not None:
            return self.on_cycle_bins(data)
        from scipy import fft  # slow to import, and `inspect` gets by without

        return fft.rfft(data)[..., :: self._cycles]

    def pieces(self) -> Iterator[Piece]:
        """Yield every value once, in the order in which the file is quickest to read."""
        layout, frames = self._layout, np.arange(len(self.is_background))
        if self._has_whole_rows:
            step = max(4 * BLOCK_SAMPLES // len(frames), 1)
            for period, channel in np.ndindex(layout.periods, layout.channels):
                for start in range(0, len(np.asarray(layout.bins)), step):
                    yield self._rows(period, channel, slice(start, start + step))
            return
        bins = np.arange(len(self.measured))
        for some, periods in blocks_of(
            len(frames), layout.periods, layout.channels * layout.samples
        ):
            spectra = self.read(frames[some], periods)
            for period, channel in np.ndindex(spectra.shape[1:3]):
                yield Piece(
                    periods.start + period, channel, some, bins, spectra[:, period, channel]
                )

    def check_values(self) -> None:
        """Read every value, and refuse one that is not finite."""
        layout, frames = self._layout, np.arange(len(self.is_background))
        blocks = blocks_of(len(frames), layout.periods, layout.channels * layout.samples)
        as_stored = (self._values(frames[some], periods, EVERY, EVERY) for some, periods in blocks)
        for _ in self.pieces() if self._has_whole_rows else as_stored:
            pass

    def some_rows(self, frames: Array, period: int, bins: Array) -> Array:
        """Read a few `bins` of all channels, (frames, R)."""
        layout = self._layout
        if self._has_whole_rows:
            stored = np.flatnonzero(np.isin(np.asarray(layout.bins), bins * self._cycles)).tolist()
            runs = [
                self._rows(period, channel, slice(index, index + 1)).values[frames]
                for channel in range(layout.channels)
                for index in stored
            ]
            return np.hstack([np.zeros((len(frames), 0)), *runs])
        rows = [
            self.read(frames[some], slice(period, period + 1))[..., bins]
            for some, _ in blocks_of(len(frames), 1, layout.channels * layout.samples)
        ]
        return np.concatenate(rows).reshape(len(frames), layout.channels * len(bins))

    @property
    def _has_whole_rows(self) -> bool:
        """Whether all frames of a bin lie together, as in most calibrations."""
        return self._layout.bins is not None and "WN" in self._layout.axes

    def _rows(self, period: int, channel: int, stored_bins: slice) -> Piece:
        """Read all frames of some bins of a stored spectrum."""
        where = slice(period, period + 1), slice(channel, channel + 1), stored_bins
        values = self._values(np.arange(len(self.is_background)), *where)[:, 0, 0]
        bins, between = np.divmod(np.asarray(self._layout.bins)[stored_bins], self._cycles)
        values = values.T[between == 0].T * float(self._conversion[channel] / self._layout.samples)
        return Piece(period, channel, EVERY, bins[between == 0], values)

    def _values(self, frames: Array, periods: slice, channels: slice, entries: slice) -> Array:
        """Read samples or bins (N, J, C, W), and refuse those that are not finite."""
        data = self._source(self._stored_at[frames], periods, channels, entries)
        if data.dtype.kind in "iu" or float(abs(data).max()) < LARGEST_VALUE:
            return data
        frame = frames[np.argwhere(~(abs(data) < np.float64(LARGEST_VALUE)))[0, 0]]
        raise self._file.error(
            self._layout.name,
            f"holds NaN, infinity or an implausibly large value in frame {frame + 1}",
            "export the scan again, or leave a foreground frame out with preprocess.frames",
        )


def read_frames(
    file: Reader,
    layout: Layout,
    frames: Array,
    periods: slice,
    channels: slice = EVERY,
    entries: slice = EVERY,
) -> Array:
    """Read frames by their stored numbers, given in any order: (N, J, C, W)."""
    wanted, back = np.unique(frames, return_inverse=True)
    parts, axes = [], layout.axes
    for run in runs_of(wanted):
        choice = {"N": slice(run[0], run[-1] + 1), "J": periods, "C": channels, "W": entries}
        parts.append(file.part(layout.name, tuple(choice.get(axis, EVERY) for axis in axes)))
    data = parts[0] if len(parts) == 1 else np.concatenate(parts, axes.index("N"))
    if axes.endswith("2"):
        data, axes = data[..., 0] + 1j * data[..., 1], axes[:-1]
    for axis in "NJC":
        if axis not in axes:
            data, axes = data[None], axis + axes
    data = data.transpose([axes.index(axis) for axis in "NJCW"])
    return data if np.array_equal(wanted, frames) else data[back]
