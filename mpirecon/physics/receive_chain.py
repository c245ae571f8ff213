"""The receive chain's response and coupling, beyond the stated transfer function."""

from dataclasses import dataclass, field, replace

import numpy as np

from mpirecon.arrays import Array

FLAT = 0.01  # of a logarithm: parts of a curve that are known better than this count alike


@dataclass(frozen=True, eq=False)
class Curve:
    """A smooth complex factor for each of C channels, linear in its logarithm between N knots.

    omega: (N,) rad/s, rising. logarithm: complex (C, N), with the phase unwrapped.
    deviation: (C, N), the standard deviation of the logarithm.
    """

    omega: Array = field(default_factory=lambda: np.zeros(1))
    logarithm: Array = field(default_factory=lambda: np.zeros((1, 1), complex))
    deviation: Array = field(default_factory=lambda: np.zeros((1, 1)))

    def logarithm_at(self, omega: Array) -> Array:
        return np.array([np.interp(omega, self.omega, row) for row in self.logarithm])

    def deviation_at(self, omega: Array) -> Array:
        return np.array([np.interp(omega, self.omega, row) for row in self.deviation])


@dataclass(frozen=True, eq=False)
class ReceiveChain:
    """data = polarity · gain · exp(i·phase − i·ω·delay) · curve(ω) · (coupling @ coil signals)

    delay (s), phase (rad) and gain are (C,). coupling: (C, C), the share of each coil's signal
    (column) in each channel (row); None if the channels are independent.
    """

    delay: Array
    phase: Array
    gain: Array
    polarity: int = 1
    curve: Curve = Curve()
    coupling: Array | None = None

    @classmethod
    def neutral(cls, channels: int) -> "ReceiveChain":
        return cls(np.zeros(channels), np.zeros(channels), np.ones(channels))

    @classmethod
    def of(cls, whole: Curve) -> "ReceiveChain":
        """Split `whole` into a common delay and phase, signed gains and the flattest curve."""
        weights, omega = 1 / (whole.deviation**2 + FLAT**2), whole.omega
        level = np.average(whole.logarithm, axis=1, weights=weights)
        centred = omega - np.average(omega + 0 * weights, axis=1, weights=weights)[:, None]
        delay = -np.sum(weights * centred * whole.logarithm.imag) / np.sum(weights * centred**2)
        phases = np.average(whole.logarithm.imag + delay * omega, axis=1, weights=weights)
        halves = np.round((phases - phases[0]) / np.pi)
        phase = np.average(phases - np.pi * halves, weights=weights.sum(axis=1))
        taken = (level.real + 1j * (phase + np.pi * halves))[:, None] - 1j * delay * omega
        ones, curve = np.ones(len(level)), replace(whole, logarithm=whole.logarithm - taken)
        gain = np.exp(level.real) * (-1.0) ** halves
        return cls(delay * ones, np.angle(np.exp(1j * phase)) * ones, gain, curve=curve)

    @property
    def coupling_matrix(self) -> Array:
        return np.eye(len(self.gain)) if self.coupling is None else self.coupling

    def logarithm(self, omega: Array) -> Array:
        """The logarithm of `response`, (C, K), with the phase unwrapped."""
        level = np.log(self.polarity * self.gain + 0j) + 1j * self.phase
        return level[:, None] - 1j * np.outer(self.delay, omega) + self.curve.logarithm_at(omega)

    def response(self, omega: Array) -> Array:
        """Each channel's complex factor (C, K) at `omega` rad/s, without the coupling."""
        turn = 1j * (self.phase[:, None] - np.outer(self.delay, omega))
        return self.polarity * self.gain[:, None] * np.exp(turn + self.curve.logarithm_at(omega))

    def resolved(self) -> dict[str, object]:
        """Delay, phase, gain and polarity under their parameters' keys."""
        return {
            "preprocess.delay": compact(self.delay),
            "preprocess.phase": compact(self.phase),
            "preprocess.gain": self.gain.tolist(),
            "preprocess.polarity": self.polarity,
        }


def compact(values: Array) -> float | list[float]:
    """One number if all channels share it."""
    return float(values[0]) if (values == values[0]).all() else values.tolist()
