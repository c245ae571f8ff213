"""What a scan's noise does to its image, as draws of the error."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.methods import schedule
from mpirecon.numerics.data_steps import DataSolver
from mpirecon.numerics.operator import per_frame
from mpirecon.numerics.splitting import Admm

DRAWS, FEW_DRAWS = 24, 8  # the latter for large grids
SUPPORT = 0.01  # of the peak: fainter voxels count as empty
SUPPORT_NU, SUPPORT_ITERATIONS = 3.0, 3


def noise_draws(deviation: Array, count: int) -> Array:
    """(count, 2R): seeded `as_real` noise for R complex rows with that standard deviation."""
    parts = (deviation.repeat(2) * 0.5**0.5).astype(np.float32)
    return np.random.default_rng(0).standard_normal((count, len(parts)), np.float32) * parts


def with_bias(samples: Array, bias: Array) -> Array:
    """Half of them get it with each sign, so that it adds to their mean square."""
    return samples + per_frame((-1.0) ** np.arange(len(samples)), samples) * bias


def scatter_on_support(solver: DataSolver, noise: Array, image: Array, nu: float) -> Array:
    """Stands in for repeating a costly fit: a linear fit of `noise` where `image` has tracer."""
    support = image > SUPPORT * image.max()
    step, nus = solver.bind(noise), np.full(len(noise), SUPPORT_NU * nu)
    splitting = Admm(step, np.zeros((len(noise), *image.shape), np.float32), nus)
    restoring = schedule.restoring_nu(nus / SUPPORT_NU, solver.norm)
    for weight, iterations in (
        (nus, SUPPORT_ITERATIONS),
        (restoring, schedule.RESTORING_ITERATIONS),
    ):
        splitting = Admm(step, splitting.image, weight)
        for _ in range(iterations):
            splitting.iterate(weight, lambda images, _: images * support, weight)
    return splitting.image
