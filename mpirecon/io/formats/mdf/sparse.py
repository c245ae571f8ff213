"""Calibrations that are stored as the largest coefficients of a transform over their grid."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.recording import BLOCK_SAMPLES
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.layout import Layout, read_calibration_size

_KIND, _INDICES = "measurement/sparsityTransformation", "measurement/subsamplingIndices"
_COSINES = ("DCT-I", "DCT-II", "DCT-III", "DCT-IV")
TRANSFORMS = (*_COSINES, "DST", "DST-II", "FFT")


def inverted(kind: str, coefficients: Array, axes: list[int]) -> Array:
    """Undo an orthonormal transform, as LinearOperatorCollection.jl defines it for MPIFiles.jl."""
    from scipy import fft  # slow to import, and `inspect` gets by without

    if kind in _COSINES:
        return fft.idctn(coefficients, _COSINES.index(kind) + 1, axes=axes, norm="ortho")
    if kind != "FFT":
        return fft.idstn(coefficients, 2, axes=axes, norm="ortho")
    return fft.fftshift(fft.ifftn(fft.ifftshift(coefficients, axes), None, axes, "ortho"), axes)


class SparseCalibration:
    """Its stored frames are the kept coefficients, and then the empty frames as they are."""

    def __init__(self, file: Reader, layout: Layout) -> None:
        self._file, self._layout, self._kind = file, layout, file.text(_KIND)
        file.require(
            self._kind in TRANSFORMS,
            _KIND,
            f"is not one of {', '.join(TRANSFORMS)}",
            "save the calibration with one of those, or uncompressed",
        )
        self._shape, shape = read_calibration_size(file)[::-1], file.layout(_INDICES)[0]
        file.require(
            layout.axes == "JCWN"
            and shape[:-1] == file.layout(layout.name)[0][:-1]
            and shape[-1] <= layout.frames,
            _INDICES,
            f"has shape {shape}, which does not match the data's",
        )
        self.is_background = np.repeat(
            [False, True], [self._shape.prod(), layout.frames - shape[-1]]
        )

    def read(self, frames: Array, periods: slice, channels: slice, entries: slice) -> Array:
        """The counterpart of `read_frames`, which expands a few bins at a time."""
        bins = range(self._file.layout(_INDICES)[0][2])[entries]
        step = max(BLOCK_SAMPLES // (len(self.is_background) * self._layout.channels), 1)
        parts = [
            self._expanded(periods, channels, slice(start, min(start + step, bins.stop)))[
                ..., frames
            ]
            for start in bins[::step]
        ]
        return np.moveaxis(np.concatenate(parts, axis=2), -1, 0)

    def _expanded(self, *rows: slice) -> Array:
        """Expand `rows`, indexed by period, channel and stored bin, to all frames: (J, C, W, N)."""
        voxels, indices = self._shape.prod(), self._file.part(_INDICES, rows)
        self._file.require(
            indices.dtype.kind in "iu" and 1 <= indices.min() <= indices.max() <= voxels,
            _INDICES,
            f"must count from 1 to {voxels}",
        )
        kept, empty = np.split(self._file.part(self._layout.name, rows), indices.shape[-1:], -1)
        full = np.zeros((*kept.shape[:-1], voxels), complex)
        np.put_along_axis(full, indices.astype(int) - 1, kept, axis=-1)
        axes = [axis for axis in (-3, -2, -1) if self._shape[axis] > 1]
        full = inverted(self._kind, full.reshape(*full.shape[:-1], *self._shape), axes or [-1])
        return np.concatenate([full.reshape(*kept.shape[:-1], -1), empty], -1)
