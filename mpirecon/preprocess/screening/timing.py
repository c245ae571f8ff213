"""Whether one period is another one, shifted in time."""

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.preprocess.noise import mean_power

SMALLEST_SHIFT = 0.3  # samples
LEFT_OVER = 0.25  # the share of a difference that may remain once a shift is undone


def best_shifts(cross: Array, radians: Array) -> Array:
    """The delays (n,) in samples that maximise Re Σ cross · exp(i · radians · delay).

    `cross` (n, K) is the later spectrum times the conjugate of the earlier one.
    """
    samples = round(2 * np.pi / radians[1])
    shifts = fft.irfft(cross, 2 * samples).argmax(axis=1) / 2
    for _ in range(2):  # Newton's method, from the nearest half sample
        turned = cross * np.exp(1j * np.outer(shifts, radians))
        curvature = np.maximum(turned.real @ radians**2, 1e-300)
        shifts -= np.clip(turned.imag @ radians, -curvature / 4, curvature / 4) / curvature
    shifts = (shifts + samples / 2) % samples - samples / 2
    # A converter loses whole samples, so a value close to one is taken as exact.
    return np.where(abs(shifts - shifts.round()) < 0.1, shifts.round(), shifts)


def slips(periods: Array, steps: Array, radians: Array) -> Array:
    """By how many samples each period is later than the one before it; 0 if that is not clear.

    periods: (n + 1, C, K) in units of the noise. steps: (n,) half their mean squared differences,
    which is 1 for noise alone.
    """
    found, suspects = np.zeros(len(steps)), np.flatnonzero(steps > 2)
    allowed = 1 + LEFT_OVER * (steps - 1)
    if suspects.size:  # a shift keeps every magnitude, which rules most motion out cheaply
        least = mean_power(np.diff(abs(periods), axis=0)) / 2
        suspects = suspects[least[suspects] < allowed[suspects] / 2]
    if suspects.size:
        before, after = (periods[suspects + lag].astype(complex) for lag in (0, 1))
        shifts = best_shifts((after * before.conj()).sum(axis=1), radians)
        left = mean_power(after * np.exp(1j * np.outer(shifts, radians))[:, None] - before) / 2
        found[suspects] = shifts * ((left < allowed[suspects]) & (abs(shifts) > SMALLEST_SHIFT))
    return found


def delays_from(slips: Array) -> Array:
    """Each period's delay, from the first ones' timing, or the usual one if the first is alone."""
    delays = np.cumsum(slips)
    return delays - np.sort(delays)[(len(delays) - 1) // 2] * (len(slips) > 2 and slips[1] != 0)
