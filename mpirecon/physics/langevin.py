"""The Langevin model of particles in equilibrium with the field. Fields are in tesla."""

import numpy as np

from mpirecon.arrays import Array

BOLTZMANN = 1.380649e-23  # J/K


def saturation_field(diameter: float, saturation_magnetization: float, temperature: float) -> float:
    """The paper's H_sat in tesla, from metres, A/m and kelvin."""
    return BOLTZMANN * temperature / (saturation_magnetization * np.pi / 6 * diameter**3)


def langevin_ratio(squared: Array) -> Array:
    """L(z)/z for z² = `squared`, where L(z) = coth z - 1/z. Keeps the precision of its input."""
    # Below the threshold the closed form cancels and the series is the more accurate.
    small = squared < (0.25 if squared.dtype == np.float32 else 0.005)
    safe = np.where(small, 1, squared)
    z = np.sqrt(safe)
    ratio = np.asarray((z / np.tanh(z) - 1) / safe)
    q = squared[small]
    ratio[small] = 1 / 3 - q * (1 / 45 - q * (2 / 945 - q * (1 / 4725 - q * 2 / 93555)))
    return ratio


def moment(field: Array) -> Array:
    """The mean moment L(|y|) y/|y| as a share of saturation, for y = field/H_sat: (3, ...)."""
    return field * langevin_ratio((field**2).sum(axis=0))


def kernel(field: Array) -> Array:
    """The MPI kernel K(y), the Jacobian of `moment`: (3, ...) to (3, 3, ...)."""
    squared = (field**2).sum(axis=0)
    across = langevin_ratio(squared)
    along = 1 - 2 * across - squared * across**2  # L' = 1 - L² - 2L/z
    outer = field[:, None] * field / np.maximum(squared, 1e-30)
    return np.multiply.outer(np.eye(3), across) + outer * (along - across)
