"""A background that drifts: a few fixed spectra whose strengths wander."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.simulation import Simulate
from mpirecon.physics.sequence import ScanSequence
from mpirecon.simulation.random_process import RandomProcess

BANDWIDTH = 4.0  # drive frequencies, above which a stray signal fades as a tracer's does


class StraySignals:
    """Drifting spectra. Their shapes ignore the seed, so that an empty scan shares them."""

    def __init__(self, settings: Simulate, sequence: ScanSequence, channels: int) -> None:
        count, omega = settings.stray_signals, sequence.omega
        parts = np.random.default_rng(0).normal(size=(count, channels, len(omega), 2))
        fading = 1 / (1 + (omega / (2 * np.pi * BANDWIDTH * sequence.drive_frequencies.max())) ** 2)
        spectra = (parts @ [1, 1j]) * fading
        spectra[..., [0, -1]] = 0
        sizes = np.sqrt(2 * (abs(spectra) ** 2).sum(axis=(1, 2), keepdims=True) / channels)
        self._spectra = settings.stray_level * spectra / sizes
        self._period, self._patches = sequence.samples * sequence.step, sequence.patches
        memory = settings.stray_frames * self._patches * self._period
        rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=[1]))
        self._amplitudes = RandomProcess(count, memory, rng)

    def spectrum(self, frame: int) -> Array:
        """Return a frame's stray signal (P, C, K), in units of the RMS of the tracer's signal."""
        times = (frame * self._patches + np.arange(self._patches)) * self._period
        return np.tensordot(self._amplitudes.at(times), self._spectra, 1)
