"""Linear convolution of an image with several kernels, read on a window of the same lattice."""

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.numerics.operator import Operator


class Convolution(Operator):
    """out[f, c, i] = Σ_j kernels[c, i - j + shape - 1] · image[f, j], on each axis.

    `kernels` (C, *lags) holds every lag that occurs, so the window has lags - shape + 1 points.
    The arithmetic has the precision of `kernels`.
    """

    def __init__(self, kernels: Array, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.window = tuple(lags - n + 1 for lags, n in zip(kernels.shape[1:], shape, strict=True))
        self.rows = len(kernels) * int(np.prod(self.window))
        self._dtype = kernels.dtype
        self._padded = tuple(fft.next_fast_len(lags, real=True) for lags in kernels.shape[1:])
        axes = tuple(range(-len(shape), 0))
        padding = [(0, n - lags) for n, lags in zip(self._padded, kernels.shape[1:], strict=True)]
        aligned = np.roll(np.pad(kernels, [(0, 0), *padding]), [1 - n for n in shape], axes)
        self._spectra = fft.rfftn(aligned, axes=axes)
        self._conjugates = self._spectra.conj()

    def _forward(self, images: Array) -> Array:
        spectra = self._transform(images)[:, None] * self._spectra
        return self._invert(spectra, self.window).reshape(len(images), -1)

    def _adjoint(self, data: Array) -> Array:
        spectra = self._transform(data.reshape(len(data), -1, *self.window))
        spectra *= self._conjugates
        return self._invert(spectra.sum(axis=1), self.shape)

    # Going one axis at a time skips the lines that hold only padding, or are cropped anyway.
    def _transform(self, array: Array) -> Array:
        array = fft.rfft(array.astype(self._dtype, copy=False), self._padded[-1])
        for axis in range(-2, -len(self.shape) - 1, -1):
            array = fft.fft(array, self._padded[axis], axis, overwrite_x=True)
        return array

    def _invert(self, array: Array, size: tuple[int, ...]) -> Array:
        for axis in range(-len(size), -1):
            crop = (..., slice(size[axis]), *[slice(None)] * (-axis - 1))
            array = fft.ifft(array, axis=axis, overwrite_x=True)[crop]
        return fft.irfft(array, self._padded[-1])[..., : size[-1]]


def lag_vectors(first: Array, spacing: Array, counts: Array, axes: tuple[int, ...]) -> Array:
    """Displacements first + i · spacing along `axes`, 0 on the others: (3, *lags) m."""
    lags = [first[axis] + spacing[axis] * np.arange(counts[axis]) for axis in axes]
    vectors = np.zeros((3, *map(len, lags)))
    vectors[list(axes)] = np.meshgrid(*lags, indexing="ij")
    return vectors
