"""The Langevin model from an image to the spectrum of its signal, without a matrix."""

import numpy as np
from scipy import fft, ndimage

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.errors import ParameterError
from mpirecon.numerics.convolution import Convolution, lag_vectors
from mpirecon.numerics.operator import Operator, as_real
from mpirecon.numerics.splines import SplineReading
from mpirecon.physics import langevin
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence

MAX_SPACING = 0.7  # lattice spacing in kernel widths at which the spline is still good to 1e-4
PREFILTER_MARGIN = 10  # nodes over which the spline prefilter forgets the table's edge


def fine_grid(grid: Grid, kernel_width: Array) -> Grid:
    """Split the voxels until each is small beside `kernel_width` (3,) m, and acts as a point."""
    return grid.refined(np.ceil(grid.spacing / kernel_width / MAX_SPACING).astype(int))


class LangevinOperator(Operator):
    """The Langevin model as a convolution (FFT), spline interpolation and a time derivative.

    The convolution gives the total moment, which is read along the trajectory. Coarse voxels are
    split, so any grid is accurate. Images are moment per m³ on `grid`. Data are `as_real` spectra
    (P, C, K), as rfft(signal) / V.
    """

    def __init__(
        self,
        sequence: ScanSequence,
        channels: tuple[int, ...],
        grid: Grid,
        saturation_field: float,
        dtype: type = np.float64,
        threads: int = 1,
    ) -> None:
        if not sequence.is_uniform:
            raise ValueError("the signal is only a convolution in one linear selection field")
        self.shape = grid.shape
        self._layout = (sequence.patches, len(channels), len(sequence.omega))
        self.rows = 2 * int(np.prod(self._layout))
        self._samples, self._dtype = sequence.samples, dtype
        self._derivative = (1j * sequence.omega).astype(np.result_type(dtype, np.complex64))
        self._derivative[(self._samples + 1) // 2 :] = 0  # the Nyquist bin has no phase

        fine = fine_grid(grid, sequence.kernel_width(saturation_field))
        self._split = [int(fine.size[axis] // grid.size[axis]) for axis in grid.axes]
        nodes = fine.fitted_to(sequence.covered + np.outer([-2.01, 2.01], fine.spacing))
        if max(fine.voxels, nodes.voxels) > 2 * limits.GRID_VOXELS:
            problem = "the kernel is too narrow to sample over this field of view; check the value"
            raise ParameterError("particles.diameter", problem + ", the gradient and grid.fov")

        margin = PREFILTER_MARGIN
        first = nodes.box[0] - fine.box[1] + (1 - margin) * fine.spacing
        lags = lag_vectors(first, fine.spacing, nodes.size + fine.size - 1 + 2 * margin, grid.axes)
        # The field at x when the field-free point is at r is G (x - r), and a lag is r - x.
        moments = langevin.moment(np.tensordot(-sequence.gradient / saturation_field, lags, 1))
        inside = (slice(margin, -margin),) * len(grid.axes)
        kernels = np.stack([ndimage.spline_filter(moments[c])[inside] for c in channels])
        self._convolution = Convolution((kernels * fine.voxel_volume).astype(dtype), fine.shape)

        indices = (sequence.positions.reshape(-1, 3) - nodes.box[0]) / nodes.spacing - 0.5
        self._reading = SplineReading(indices[:, list(grid.axes)], nodes.shape, dtype, threads)

    def _forward(self, images: Array) -> Array:
        frames, (patches, channels, _) = len(images), self._layout
        for axis, factor in enumerate(self._split, 1):
            images = images.repeat(factor, axis) if factor > 1 else images
        lattice = self._convolution.forward(images).reshape(frames * channels, -1)
        moment = self._reading.forward(lattice)
        moment = moment.reshape(frames, channels, patches, -1).swapaxes(1, 2)
        return as_real(fft.rfft(moment, norm="forward") * self._derivative)

    def _adjoint(self, data: Array) -> Array:
        frames, channels = len(data), self._layout[1]
        spectra = np.ascontiguousarray(data, self._dtype).view(self._derivative.dtype)
        spectra = spectra.reshape(frames, *self._layout) * (self._derivative.conj() / 2)
        moment = fft.irfft(spectra.swapaxes(1, 2), self._samples).reshape(frames * channels, -1)
        lattice = self._reading.adjoint(moment)
        images = self._convolution.adjoint(lattice.reshape(frames, -1))
        for axis, factor in enumerate(self._split, 1):
            if factor > 1:
                images = np.add.reduceat(images, np.arange(0, images.shape[axis], factor), axis)
        return images
