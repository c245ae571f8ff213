"""Periodic drive fields, sampled."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array


@dataclass(frozen=True)
class Drive:
    """Tones on the axes x, y and z for each of P patches.

    frequency: (3, T) Hz. triangle: (3, T) bool, else a sine. strength: (P, 3, T) tesla.
    phase: (P, 3, T) rad, of a sine; a triangle has its peaks and zeros where that sine has.
    """

    frequency: Array
    triangle: Array
    strength: Array
    phase: Array

    @property
    def driven_frequencies(self) -> Array:
        """The frequencies in Hz of the tones whose strength is not zero."""
        return self.frequency[(self.strength != 0).any(axis=0)]

    def sample(self, times: Array) -> tuple[Array, Array]:
        """Evaluate the field (T) and its rate of change (T/s) at `times` (V,) s, each (P, V, 3)."""
        omega = 2 * np.pi * self.frequency
        angle = omega * times[:, None, None] + self.phase[:, None]
        sine, cosine = np.sin(angle), np.cos(angle)
        wave = np.where(self.triangle, 2 / np.pi * np.arcsin(sine), sine)
        slope = np.where(self.triangle, 2 / np.pi * np.sign(cosine.round(9)), cosine)
        strength = self.strength[:, None]
        return (strength * wave).sum(axis=-1), (strength * omega * slope).sum(axis=-1)
