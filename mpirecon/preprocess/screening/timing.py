"""Detecting shifts in time between successive periods."""

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.preprocess.noise import power

SMALLEST_SHIFT = 0.3  # samples; a smaller shift passes for jitter
# If undoing a shift leaves more than this share of the squared difference, it was no shift.
MAX_RESIDUAL_SHARE = 0.25
MIN_LIKELIHOOD_GAIN = 50  # log likelihood, beyond what fitting a shift to noise can gain


def best_shifts(cross: Array, bins: Array, radians: Array) -> Array:
    """Find the delays (n,) in samples that maximise Re Σ cross · exp(i · radians · delay).

    `cross` (n, S) is the later spectrum times the conjugate of the earlier one, in `bins` (S,).
    `radians` (K,) is each bin's phase for one sample.
    """
    samples = round(2 * np.pi / radians[1])
    spectra = np.zeros((len(cross), len(radians)), complex)
    np.add.at(spectra.T, bins, cross.T)
    shifts, radians = fft.irfft(spectra, 2 * samples).argmax(axis=1) / 2, radians[bins]
    for _ in range(2):  # Newton's method, from the nearest half sample
        turned = cross * np.exp(1j * np.outer(shifts, radians))
        curvature = np.maximum(turned.real @ radians**2, 1e-300)
        shifts -= np.clip(turned.imag @ radians, -curvature / 4, curvature / 4) / curvature
    shifts = (shifts + samples / 2) % samples - samples / 2
    # A converter loses whole samples, so a value close to one is taken as exact.
    return np.where(abs(shifts - shifts.round()) < 0.15, shifts.round(), shifts)


def slips(periods: Array, bins: Array, radians: Array) -> Array:
    """Estimate each period's delay (n,) in samples against the one before; 0 if it is not clear.

    `periods` (n + 1, S) holds S strong values of each, in units of the noise, from `bins` (S,).
    """
    # Noise alone gives `size` for each of these halved squared differences.
    size, steps = len(bins), power(np.diff(periods, axis=0)) / 2
    allowed = np.minimum.reduce(
        [
            size + 3 * size**0.5 + MAX_RESIDUAL_SHARE * (steps - size),
            steps - MIN_LIKELIHOOD_GAIN,
            steps / (1 + MIN_LIKELIHOOD_GAIN / size),  # in case the noise is larger
        ]
    )
    found, candidates = np.zeros(len(steps)), np.flatnonzero(steps > size + MIN_LIKELIHOOD_GAIN / 2)
    if candidates.size:  # a shift keeps every magnitude, which rules most motion out cheaply
        least = power(np.diff(abs(periods), axis=0)) / 2
        candidates = candidates[least[candidates] < 0.7 * allowed[candidates]]
    if candidates.size:
        before, after = (periods[candidates + lag].astype(complex) for lag in (0, 1))
        shifts = best_shifts(after * before.conj(), bins, radians)
        left = power(after * np.exp(1j * np.outer(shifts, radians[bins])) - before) / 2
        found[candidates] = shifts * ((left < allowed[candidates]) & (abs(shifts) > SMALLEST_SHIFT))
    return found


def delays_from(slips: Array) -> Array:
    """Accumulate `slips` (n,) to delays from the first period, or the median if that is alone."""
    delays = np.cumsum(slips)
    return delays - np.sort(delays)[(len(delays) - 1) // 2] * (len(slips) > 2 and slips[1] != 0)
