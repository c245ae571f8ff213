"""First-order Debye relaxation of a periodic signal, as factors on its spectrum.

`omega` is (K,) in rad/s and `tau` is (C,) in seconds; the factors are (C, K).
"""

import numpy as np

from mpirecon.arrays import Array


def relaxation(omega: Array, tau: Array) -> Array:
    """1 / (1 + iωτ), which turns the Langevin signal into the relaxed one."""
    return 1 / (1 + 1j * np.outer(tau, omega))


def recurrence(omega: Array, tau: Array, step: float) -> Array:
    """The paper's adaption (s[n] - α s[n-1]) / (1 - α), with the last sample before the first."""
    alpha = _memory(tau, step)[:, None]
    return (1 - alpha * np.exp(-1j * omega * step)) / (1 - alpha)


def adaption(method: str, omega: Array, tau: Array, step: float) -> Array:
    """Return the factors that undo the relaxation, by the paper's "recurrence" or exactly."""
    return recurrence(omega, tau, step) if method == "recurrence" else 1 / relaxation(omega, tau)


def condition_number(tau: Array, step: float, samples: int) -> Array:
    """The paper's row-sum condition number of the adaption, (C,)."""
    alpha = _memory(tau, step)
    return (1 - alpha**samples) * (1 + alpha) / (1 - alpha)


def _memory(tau: Array, step: float) -> Array:
    """α = exp(-Δt/τ), which is 0 for τ = 0."""
    return np.exp(-step / np.maximum(tau, 1e-300))
