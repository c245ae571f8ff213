"""Made-up but typical receive chains, for simulations."""

import numpy as np
from scipy import optimize

from mpirecon.arrays import Array
from mpirecon.physics.sequence import ScanSequence
from mpirecon.simulation.faults import Faults

HARMONICS = 10  # orders of each drive frequency in the simulated feed-through
BAND = np.linspace(2, 30, 561)  # in drive frequencies: where a chain's error is sized
WAVES, RESONANCES = 5, 3  # in a chain's error


def stated_chain(sequence: ScanSequence, channels: int, rng: np.random.Generator | None) -> Array:
    """Build a chain (C, K): a band-stop at the drive frequencies, a resonance at 18 to 32 times.

    With `rng` their widths and the resonance's frequency are random.
    """
    width, damping, resonance = np.array([[1.5] * 3, [0.15] * 3, [23, 25.5, 28]])
    if rng is not None:
        width, damping, resonance = rng.uniform([1, 0.1, 18], [2, 0.3, 32], (3, 3)).T
    s = 1j * _orders(sequence)
    band_stop = (s**2 + 0.002 * s + 1) / (s**2 + width[:channels, None] * s + 1)
    s = s / resonance[:channels, None]
    return band_stop**2 / (s**2 + damping[:channels, None] * s + 1)


def chain_error(sequence: ScanSequence, channels: int, faults: Faults) -> Array:
    """Draw the ratio of the true chain to the stated one, complex (C, K)."""
    orders = _orders(sequence)
    if not faults.chain_error:
        return np.ones((channels, len(orders)))
    streams = [faults.generator(f"chain error {channel}") for channel in range(channels)]
    return np.array([_error_curve(orders, faults.chain_error, rng) for rng in streams])


def _error_curve(orders: Array, size: float, rng: np.random.Generator) -> Array:
    """Draw a curve of RMS error `size`, whose logarithm sums slow waves and resonances."""
    periods, shifts = rng.uniform(8, 60, WAVES), rng.uniform(0, 2 * np.pi, WAVES)
    centres, quality = rng.uniform(3, 28, RESONANCES), rng.uniform(4, 20, RESONANCES)
    waves, peaks = (rng.normal(size=(count, 2)) @ [1, 1j] for count in (WAVES, RESONANCES))

    def logarithm(at: Array) -> Array:
        s = 1j * at[:, None] / centres
        resonant = s / quality / (s**2 + s / quality + 1)
        return np.cos(2 * np.pi * at[:, None] / periods + shifts) @ waves + 3 * resonant @ peaks

    # The mean is left out, since it would be a gain and a phase.
    mean, spread = logarithm(BAND).mean(), logarithm(BAND).std()

    def curve(scale: float, at: Array) -> Array:
        return np.exp(scale * (logarithm(at) - mean) / spread)

    def excess(scale: float) -> float:
        return float(np.sqrt(np.mean(abs(curve(scale, BAND) - 1) ** 2)) - size)

    return curve(optimize.brentq(excess, 0, 3 * size), orders)


def _orders(sequence: ScanSequence) -> Array:
    """The bins' frequencies over the mean drive frequency."""
    return sequence.omega / (2 * np.pi * sequence.drive_frequencies.mean())


def feed_through(drive_bins: Array, bins: int, channels: int) -> Array:
    """Build the spectrum (C, K) that the drive induces in each coil, with 1 at a fundamental."""
    spectrum = np.zeros((channels, bins), complex)
    for order in range(1, HARMONICS + 1):
        at = order * drive_bins[order * drive_bins < bins - 1]
        size = 1 if order == 1 else 0.01 / order
        spectrum[:, at] += size * np.exp(1j * order * (1 + np.arange(channels)[:, None]))
    return spectrum
