"""Starting values for the likelihood's maximum, which has many local maxima around it.

Parameter vectors and time units are those of `evidence`.
"""

import numpy as np
from scipy import linalg

from mpirecon.arrays import TINY, Array
from mpirecon.calibration.debye import evidence
from mpirecon.calibration.debye.evidence import GAINS, SCALE, Rows, stacked


def first_scale(rows: Rows) -> float:
    """The log scale at which the model's expected power is that of the data."""
    power = max(np.linalg.norm(rows.data) ** 2 - len(rows.data), 1)
    return float(np.log(power / max(np.linalg.norm(rows.basis) ** 2, TINY)) / 2)


def best_timing(rows: Rows, taus: Array, delays: Array, phases: Array) -> Array:
    """The (τ, delay, phase) on that grid which best turns the data into the model's range.

    Each channel gets an image of its own here, so that gains and their signs do not matter.
    """
    cost = np.zeros((len(taus), len(delays), len(phases)))
    for channel in np.unique(rows.channel):
        mine = rows.channel == channel
        own = rows.where(mine)
        system = stacked(own.basis) * np.exp(first_scale(own))
        lower = linalg.cholesky(system.T @ system + np.eye(system.shape[1]), lower=True)
        projector = linalg.solve_triangular(lower, system.T, lower=True)
        # For turned data z, Re(projector @ z) is the part that the model explains.
        projector = projector[:, : mine.sum()] - 1j * projector[:, mine.sum() :]
        delayed = own.data[:, None] * np.exp(1j * np.outer(own.omega, delays))
        total = np.linalg.norm(own.data) ** 2
        for index, tau in enumerate(taus):
            lag = np.exp(1j * np.arctan(own.omega * (own.tau + tau)))
            turned = (projector * lag) @ delayed
            swing = np.outer((turned**2).sum(axis=0), np.exp(-2j * phases)).real
            explained = ((abs(turned) ** 2).sum(axis=0)[:, None] + swing) / 2
            cost[index] += mine.sum() * np.log(np.maximum(total - explained, 1e-14 * total + TINY))
    tau, delay, phase = np.unravel_index(cost.argmin(), cost.shape)
    return np.array([taus[tau], delays[delay], phases[phase]])


def best_gains(rows: Rows, start: Array) -> tuple[Array, Array]:
    """Log gains and signs (C,) relative to the first channel, at the timing in `start`.

    Magnitudes come from each channel's power, and each sign from trying both.
    """
    channels, signs = np.unique(rows.channel), np.ones(len(start[GAINS]))
    trial = start.copy()
    scales = np.array([first_scale(rows.where(rows.channel == own)) for own in channels])
    trial[SCALE], trial[GAINS.start + channels] = scales[0], scales - scales[0]
    for own in channels[1:]:
        pair = rows.where(np.isin(rows.channel, [channels[0], own]))
        opposed = pair.signed(np.where(np.arange(len(signs)) == own, -1, 1))
        if evidence.evaluate(opposed, trial).cost < evidence.evaluate(pair, trial).cost:
            signs[own] = -1
    return trial[GAINS], signs
