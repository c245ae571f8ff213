"""Debye relaxation that a strong field hastens: a simple way to break the paper's model."""

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.physics import langevin
from mpirecon.physics.sequence import ScanSequence

SUBSTEPS = 2
MEMORY = 15  # relaxation times after which the starting state is forgotten


def field_dependent_debye_moment(
    sequence: ScanSequence,
    points: Array,
    amounts: Array,
    saturation_field: float,
    tau: Array,
    relaxation_field: float,
) -> Array:
    """The spectrum (P, 3, K) of the total moment when τ falls as 1 / sqrt(1 + (H/H₀)²).

    Integrates the Debye equation at each of `points` (N, 3), exactly for an equilibrium moment
    that is linear in each step. `amounts` is (N,) and `tau` (3,).
    """
    selection, steps = sequence.gradient @ points.T, SUBSTEPS * sequence.samples
    step, moments = sequence.step / SUBSTEPS, np.zeros((sequence.patches, 3, steps))
    for patch, drive in enumerate(sequence.field):
        drive = fft.irfft(fft.rfft(drive, axis=0), steps, axis=0) * SUBSTEPS
        moment = before = np.zeros_like(selection)
        for index in range(-int(min(MEMORY * tau.max() / step, 10 * steps)) - 2, steps):
            field = selection + drive[index % steps, :, None]
            target = langevin.moment(field / saturation_field)
            speed_up = np.sqrt(1 + (field**2).sum(axis=0) / relaxation_field**2)
            lag = np.maximum(tau[:, None] / (speed_up * step), 1e-9)  # in steps
            trailing = lag * (target - before)
            moment = target - trailing + (moment - before + trailing) * np.exp(-1 / lag)
            before, moments[patch, :, index % steps] = target, moment @ amounts
    return fft.rfft(moments, norm="forward")[..., : len(sequence.omega)]
