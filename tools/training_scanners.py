"""Random 2D scanners and tracers, whose reconstructions the bundled denoiser is trained inside."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from mpirecon.arrays import Array
from mpirecon.models.langevin_operator import LangevinOperator
from mpirecon.numerics.low_rank import factorise, principal_rows
from mpirecon.physics import debye
from mpirecon.physics.drive import Drive
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence
from tools.training_images import SIZE

STEP = 4e-7
SAMPLES = 1632


@dataclass(frozen=True)
class Scanner:
    """The singular values (R,), the largest being 1, and vectors (R, SIZE²) of a whitened model."""

    values: Array
    vectors: Array


def random_scanner(rng: Generator) -> Scanner:
    frequency = np.array([[16], [17], [0]]) / (SAMPLES * STEP)
    strength = 12e-3 * np.array([1, 1, 0]) * rng.choice([1, 1, 1, 0.85], 3)
    phase = np.full(3, rng.choice([np.pi / 2, np.pi / 2, 0, rng.uniform(0, np.pi)]))
    drive = Drive(frequency, np.zeros((3, 1), bool), strength[None, :, None], phase[None, :, None])
    field, rate = drive.sample(np.arange(SAMPLES) * STEP)
    sequence = ScanSequence(np.diag([-1.0, -1, 2]), field, rate, STEP, drive.driven_frequencies)

    fov = 24e-3 * rng.choice([1, 1.12, 1.12, 1.12, 1.3])
    grid = Grid(np.array([SIZE, SIZE, 1]), np.array([fov, fov, 1e-3]), np.zeros(3), (0, 1))
    kernel_width = np.exp(rng.uniform(np.log(2.2), np.log(6.5))) * fov / SIZE
    factors = factorise(LangevinOperator(sequence, (0, 1), grid, kernel_width), 1e-5)

    weights = abs(debye.relaxation(sequence.omega, np.full(2, rng.uniform(0, 7e-6))))
    weights[:, : 17 * rng.choice([0, 0, 1, 1, 1, 2, 3]) + 1] = 0
    weights[1] *= rng.uniform(0.6, 1.4)
    values, rotation = principal_rows(factors.response * weights.repeat(2), 1e-9)
    return Scanner(np.sqrt(values / values[-1]), rotation @ factors.basis)
