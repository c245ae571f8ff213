"""A made-up but typical receive chain, for simulations."""

import numpy as np

from mpirecon.arrays import Array

HARMONICS = 10


def analog_chain(frequencies: Array, drive_frequencies: Array, channels: int) -> Array:
    """A band-stop over the drive frequencies and a resonance at 20 to 30 times those: (C, K)."""
    centre = drive_frequencies.mean()
    s = 1j * frequencies / centre
    band_stop = (s**2 + 0.002 * s + 1) / (s**2 + 1.5 * s + 1)
    s = s / (23 + 2.5 * np.arange(channels)[:, None])
    return band_stop**2 / (s**2 + 0.15 * s + 1)


def feed_through(drive_bins: Array, bins: int, channels: int) -> Array:
    """What the drive and its distortion induce in each coil: (C, K), 1 at a fundamental."""
    spectrum = np.zeros((channels, bins), complex)
    for order in range(1, HARMONICS + 1):
        at = order * drive_bins[order * drive_bins < bins - 1]
        size = 1 if order == 1 else 0.01 / order
        spectrum[:, at] += size * np.exp(1j * order * (1 + np.arange(channels)[:, None]))
    return spectrum
