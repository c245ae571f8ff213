"""Calibrations that are stored as the largest coefficients of a transform over their grid."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.layout import Layout, read_calibration_size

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
    def __init__(self, file: Reader, layout: Layout) -> None:
        kind = "measurement/sparsityTransformation"
        if file.text(kind) not in TRANSFORMS:
            remedy = "save the calibration with one of those, or uncompressed"
            raise file.error(kind, f"is not one of {', '.join(TRANSFORMS)}", remedy)
        self._file, self._layout, self._kind = file, layout, file.text(kind)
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
            parts.append(
                self.expand((periods, slice(None), slice(start, start + step)))[..., frames]
            )
        return np.moveaxis(np.concatenate(parts, axis=2), -1, 0)

    def expand(self, rows: tuple[int | slice, ...]) -> Array:
        """Decompress `rows`, indexed by period, channel and stored bin, to all frames: (..., N)."""
        voxels = int(np.prod(self._shape))
        stored = self._file.part(self._layout.name, rows)
        indices = self._file.part(self._indices, rows)
        if indices.dtype.kind not in "iu" or indices.min() < 1 or indices.max() > voxels:
            raise self._file.error(self._indices, f"must count from 1 to {voxels}")
        full = np.zeros((*stored.shape[:-1], voxels), complex)
        np.put_along_axis(full, indices.astype(int) - 1, stored[..., : self._kept], axis=-1)
        axes = [axis for axis in (-3, -2, -1) if self._shape[axis] > 1]
        full = inverted(self._kind, full.reshape(*full.shape[:-1], *self._shape), axes or [-1])
        return np.concatenate([full.reshape(*stored.shape[:-1], -1), stored[..., self._kept :]], -1)
