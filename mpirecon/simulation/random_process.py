"""Smooth random processes in time, which can be evaluated without keeping a history."""

import numpy as np

from mpirecon.arrays import Array

SINUSOIDS = 24  # in each course: enough for its values to be nearly Gaussian


class RandomProcess:
    """Q = `count` independent processes of mean 0 and variance 1, as sums of sinusoids.

    Their correlation over t seconds is about exp(−t² / (2 · `memory`²)).
    """

    def __init__(self, count: int, memory: float, rng: np.random.Generator) -> None:
        self.omega = rng.normal(size=(count, SINUSOIDS)) / memory
        self.phase = rng.uniform(0, 2 * np.pi, (count, SINUSOIDS))

    def at(self, times: Array) -> Array:
        """Evaluate the processes (N, Q) at `times` (N,) s."""
        angles = np.multiply.outer(times, self.omega) + self.phase
        return np.sqrt(2 / SINUSOIDS) * np.cos(angles).sum(axis=-1)

    def integral(self, times: Array) -> Array:
        """Integrate the processes from 0 to `times` (N,) s: (N, Q) s."""
        rises = np.sin(np.multiply.outer(times, self.omega) + self.phase) - np.sin(self.phase)
        return np.sqrt(2 / SINUSOIDS) * (rises / self.omega).sum(axis=-1)
