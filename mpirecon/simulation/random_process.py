"""Smooth random processes in time, which can be evaluated without keeping a history."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array

SINUSOIDS = 24  # in each course: enough for its values to be nearly Gaussian


@dataclass(frozen=True, eq=False)
class RandomProcess:
    """Q independent processes of mean 0 and variance 1, as sums of S sinusoids.

    omega: (Q, S) rad/s. phase: (Q, S) rad.
    """

    omega: Array
    phase: Array

    @classmethod
    def random(cls, count: int, memory: float, rng: np.random.Generator) -> "RandomProcess":
        """Draw processes whose correlation over t seconds is about exp(−t² / (2 · `memory`²))."""
        shape = (count, SINUSOIDS)
        return cls(rng.normal(size=shape) / memory, rng.uniform(0, 2 * np.pi, shape))

    def at(self, times: Array) -> Array:
        """Evaluate the processes (N, Q) at `times` (N,) s."""
        angles = np.multiply.outer(times, self.omega) + self.phase
        return np.sqrt(2 / SINUSOIDS) * np.cos(angles).sum(axis=-1)

    def integral(self, times: Array) -> Array:
        """Integrate the processes from 0 to `times` (N,) s: (N, Q) s."""
        rises = np.sin(np.multiply.outer(times, self.omega) + self.phase) - np.sin(self.phase)
        return np.sqrt(2 / SINUSOIDS) * (rises / self.omega).sum(axis=-1)
