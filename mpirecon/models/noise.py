"""The one noise model: what was measured, and the model's own error."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mpirecon.arrays import Array

NEIGHBOURS = 2.0  # bins: a model's error spreads over about this many mixing products
# A model's error is alike in many bins, so it does not average out in an image as noise does. On
# simulated scanners the best images came with all deviations raised by this many times the error.
COHERENCE = 10.0
LARGEST = 0.15  # error that weights follow; beyond it they would only make the image fade
ERRORS = np.r_[0, np.geomspace(1e-4, 1, 81)]  # the values that an estimate chooses among


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """variance = measured² + (error · envelope)², for arrays whose last axis runs over bins.

    measured: the standard deviation of the noise; inf in a bin that is not used.
    envelope: the size of the signal around each bin, of which the model misses the share `error`.
    row_errors: each bin's own share in place of that, where it is known.
    """

    measured: Array
    envelope: Array
    error: float = 0.0
    row_errors: Array | None = None

    @classmethod
    def around(cls, spectrum: Array, measured: Array, error: float = 0.0) -> "NoiseModel":
        """With the envelope of `spectrum`, averaged over its SNR so that any chain cancels."""
        is_used = np.isfinite(measured)
        power = np.where(is_used, abs(spectrum / measured) ** 2 - 1, 0)
        power, count = (ndimage.gaussian_filter1d(a, NEIGHBOURS) for a in (power, 1.0 * is_used))
        snr = np.sqrt(power.clip(0) / count.clip(1e-9))
        return cls(measured, snr * np.where(is_used, measured, 0), error)

    @property
    def deviation(self) -> Array:
        """The standard deviation of each complex bin, whose inverse is its weight in any fit."""
        error = self.error if self.row_errors is None else self.row_errors
        return np.hypot(self.measured, error * self.envelope)

    @property
    def for_images(self) -> Array:
        """The deviation by which an image is regularised."""
        return self.deviation * (1 + COHERENCE * min(self.error, LARGEST))

    def raised_to(self, error: float) -> "NoiseModel":
        """With at least that error in every bin."""
        error = min(error, LARGEST)
        rows = None if self.row_errors is None else np.maximum(self.row_errors, error)
        return replace(self, error=max(self.error, error), row_errors=rows)

    def misfit(self, residual: Array, freedom: Array | float = 1.0) -> float:
        """The residual over its expected size. `freedom` is the share that a fit left each bin."""
        expected = np.sum(np.isfinite(self.measured) * freedom * np.ones(residual.shape))
        return float(np.sqrt(np.sum(abs(residual / self.deviation) ** 2) / max(expected, 1e-9)))

    def fitted(self, residual: Array, freedom: Array | float = 1.0) -> "NoiseModel":
        """With the `error` of greatest restricted likelihood."""
        used = np.broadcast_to(np.isfinite(self.measured), residual.shape)
        power, snr, freedom = (
            np.broadcast_to(a, used.shape)[used]
            for a in (abs(residual / self.measured) ** 2, self.envelope / self.measured, freedom)
        )
        variances = 1 + np.outer(ERRORS**2, snr**2)
        costs = np.sum(freedom * np.log(variances) + power / variances, axis=1)
        return replace(self, error=float(ERRORS[costs.argmin()]), row_errors=None)
