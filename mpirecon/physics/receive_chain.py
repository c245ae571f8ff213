"""From the voltages of ideal coils to the data, as far as the transfer function leaves it open."""

from dataclasses import dataclass, field

import numpy as np

from mpirecon.arrays import Array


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

    def logarithm(self, omega: Array) -> Array:
        """Of `response`, with the phase unwrapped."""
        level = np.log(self.polarity * self.gain + 0j) + 1j * self.phase
        return level[:, None] - 1j * np.outer(self.delay, omega) + self.curve.logarithm_at(omega)

    def response(self, omega: Array) -> Array:
        """All but the coupling, complex (C, K)."""
        turn = 1j * (self.phase[:, None] - np.outer(self.delay, omega))
        return self.polarity * self.gain[:, None] * np.exp(turn + self.curve.logarithm_at(omega))

    def resolved(self) -> dict[str, object]:
        """Under the parameters' keys."""
        return {
            "preprocess.delay": compact(self.delay),
            "preprocess.phase": compact(self.phase),
            "preprocess.gain": self.gain.tolist(),
            "preprocess.polarity": self.polarity,
        }


def compact(values: Array) -> float | list[float]:
    """One number if all channels share it."""
    return float(values[0]) if (values == values[0]).all() else values.tolist()
