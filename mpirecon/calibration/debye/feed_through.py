"""Whether a scan without a background is free of feed-through all the same.

A Bruker folder cannot say that its background was removed, and leaving out the pure drive
harmonics costs several dB. Feed-through has phases of its own, which no image can explain.
"""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.debye.chain_problem import chain_problem, search
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.signal import Spectrum
from mpirecon.models.choice import particle_model
from mpirecon.physics.sequence import ScanSequence

OBVIOUS = 30  # a harmonic this much above every other bin needs no fit to give it away
MOST_RESIDUAL = 1.6  # in power, over that of the noise
FEWEST_ROWS = 12


def is_free_of_feed_through(
    config: Config,
    context: Context,
    sequence: ScanSequence,
    channels: tuple[int, ...],
    spectrum: Spectrum,
    harmonics: Array,
) -> bool:
    """Whether the particle model explains the bins `harmonics` (K,) down to the noise."""
    size = np.where(np.isfinite(spectrum.noise), abs(spectrum.values), 0)
    if size[..., harmonics].max() > OBVIOUS * size[..., ~harmonics].max():
        return False
    particles = particle_model(sequence, channels, config.particles.nominal, context)
    problem = chain_problem(particles, spectrum, config, context)
    tested = np.isin(problem.model.omega, sequence.omega[harmonics])
    if tested.sum() < FEWEST_ROWS:
        return False
    fit, signs = search(problem)
    residual = abs(problem.rows.signed(signs).data - fit.model) ** 2
    expected = 1 - fit.leverage / 2
    return all(
        residual[rows].sum() <= MOST_RESIDUAL * expected[rows].sum() for rows in (tested, ~tested)
    )
