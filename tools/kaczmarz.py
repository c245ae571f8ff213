"""The benchmark's baseline: regularised Kaczmarz on a modelled system matrix, as labs run it."""

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.data.signal import Signal
from mpirecon.estimation.evidence import stacked
from mpirecon.physics.grid import Grid
from mpirecon.physics.particles import Tracer
from mpirecon.physics.point_spectra import point_spectra

SNR_THRESHOLD = 2.0


class Kaczmarz:
    """Rows are weighted by their noise, and the image is made positive after each sweep.

    A sweep over the rows is a Gauss-Seidel step on (S Sᵀ + λ) y = s. Solving with that matrix's
    lower triangle gives the very same iterates as a loop over rows, in compiled code and for all
    frames at once.
    """

    def __init__(self, signal: Signal, grid: Grid, tracer: Tracer) -> None:
        self._used = signal.kept & (signal.snr >= SNR_THRESHOLD)
        self._noise, self._size = signal.noise[self._used], grid.size
        columns = point_spectra(signal.sequence, grid.points(), tracer, signal.channels, self._used)
        matrix = stacked(columns.T / self._noise[:, None])
        self.matrix = (matrix / np.linalg.norm(matrix)).astype(np.float32)
        self._gram = self.matrix @ self.matrix.T

    def data(self, spectra: Array) -> Array:
        """(F, P, C, K) to (rows, F)."""
        return stacked((spectra[:, self._used] / self._noise).T).astype(np.float32)

    def __call__(self, spectra: Array, relative_lambda: float, sweeps: int) -> Array:
        """Images (F, nx, ny, nz), up to a scale. λ is relative to the mean energy of a column."""
        data, weight = self.data(spectra), np.float32(relative_lambda / self.matrix.shape[1])
        triangle = self._gram + weight * np.eye(len(data), dtype=np.float32)
        image, dual = (
            np.zeros((self.matrix.shape[1], data.shape[1]), np.float32),
            np.zeros_like(data),
        )
        for _ in range(sweeps):
            residual = data - self.matrix @ image - weight * dual
            change = linalg.solve_triangular(triangle, residual, lower=True, check_finite=False)
            dual += change
            image = np.maximum(image + self.matrix.T @ change, 0)
        return image.T.reshape(-1, *self._size)
