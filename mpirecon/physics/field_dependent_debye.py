"""Debye relaxation with the field-dependent time τ / sqrt(1 + (H/H₀)²)."""

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.physics.compiling import compiled
from mpirecon.physics.sequence import ScanSequence

SUBSTEPS = 2  # time steps for each sample, since the equilibrium is taken as linear within a step
MEMORY = 15  # relaxation times of run-in, which leave e⁻¹⁵ of the starting state
BLOCK_ELEMENTS = 2**20  # points × steps that are held at once


def field_dependent_debye_moment(
    sequence: ScanSequence,
    points: Array,
    amounts: Array,
    saturation_field: float,
    tau: Array,
    relaxation_field: float,
) -> Array:
    """Compute the spectrum (P, 3, K) of the total moment of `amounts` (N,) at `points` (N, 3) m.

    tau: (3,) s at zero field, along each axis. relaxation_field: H₀, in T.
    """
    count = SUBSTEPS * sequence.samples
    lags, moments = tau * SUBSTEPS / sequence.step, np.zeros((sequence.patches, 3, count))
    steps = np.arange(-int(min(MEMORY * lags.max(), 10 * count)) - 2, count)
    size, field = max(BLOCK_ELEMENTS // count, 1), relaxation_field / saturation_field
    for patch, (total, drive) in enumerate(zip(moments, sequence.field, strict=True)):
        static = sequence.selection_field(points, patch)[0]
        drive = fft.irfft(fft.rfft(drive, axis=0), count, axis=0)[steps % count] * SUBSTEPS
        for start in range(0, len(points), size):
            path = (static[start : start + size] / saturation_field, drive / saturation_field)
            each = field_dependent_moments(*path, 0 * steps, lags, field, steps)
            total += np.tensordot(amounts[start : start + size], each, 1)
    return fft.rfft(moments, norm="forward")[..., : len(sequence.omega)]


@compiled()
def field_dependent_moments(
    static: Array, drive: Array, interval: Array, lags: Array, field: float, kept: Array
) -> Array:
    """Integrate the mean moment (N, 3, V), exactly for an equilibrium linear in each step.

    lags: (3,) τ at zero field, in steps. field: H₀ over H_sat. The rest is as for `neel_moments`.
    """
    moments = np.empty((len(static), 3, kept.max() + 1))
    for point in range(len(static)):
        moment, before, local = np.zeros(3), np.zeros(3), np.zeros(3)
        for step in range(len(drive)):
            square = 0.0
            for axis in range(3):
                local[axis] = static[point, interval[step], axis] + drive[step, axis]
                square += local[axis] ** 2
            size, speed_up = np.sqrt(square), np.sqrt(1 + square / field**2)
            ratio = 1 / 3 - square / 45 if size < 0.01 else (size / np.tanh(size) - 1) / square
            for axis in range(3):
                target, lag = ratio * local[axis], max(lags[axis] / speed_up, 1e-9)
                trailing = lag * (target - before[axis])
                left = (moment[axis] - before[axis] + trailing) * np.exp(-1 / lag)
                before[axis], moment[axis] = target, target - trailing + left
                if kept[step] >= 0:
                    moments[point, axis, kept[step]] = moment[axis]
    return moments
