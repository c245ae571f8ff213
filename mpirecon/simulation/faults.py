"""How the simulated scanner differs from its header: as stated, or drawn from a seed."""

import zlib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.quantities import Floats
from mpirecon.config.simulation import Simulate


@dataclass(frozen=True)
class Faults:
    """The values of the parameters with these names. The defaults are a faultless scanner."""

    scanner_seed: int = 0
    receive_chain: bool = False
    chain_error: float = 0.0
    delay: Floats = (0.0,)
    phase: Floats = (0.0,)
    gain: Floats = (1.0,)
    coupling: Floats = (0.0,)
    gradient_error: Floats = (0.0,)
    origin: Floats = (0.0,)
    field_curvature: float = 0.0
    drive_error: Floats = (0.0,)
    drive_phase_error: Floats = (0.0,)
    coil_tilt: float = 0.0
    coil_nonuniformity: float = 0.0
    thickness: float = 0.0

    @classmethod
    def of(cls, settings: Simulate) -> "Faults":
        """Take the stated faults, and draw the rest.

        Stating one does not change the others' draws.
        """
        values = {field.name: getattr(settings, field.name) for field in fields(cls)}
        stated = {name: value for name, value in values.items() if value != "auto"}
        drawn = _drawn(settings.scanner_seed) if settings.faults else {}
        return cls(**drawn | stated)

    @property
    def changes_fields(self) -> bool:
        """Whether the particles feel other fields than a flat object in the header's would."""
        uniform = (*self.gradient_error, *self.origin, *self.drive_error, *self.drive_phase_error)
        shaped = (self.field_curvature, self.coil_tilt, self.coil_nonuniformity, self.thickness)
        return any(uniform + shaped)

    def generator(self, part: str) -> np.random.Generator:
        return generator(self.scanner_seed, part)


def generator(seed: int, part: str) -> np.random.Generator:
    """Return a random stream for one part of a scanner, independent of the other parts."""
    return np.random.default_rng([seed, zlib.crc32(part.encode())])


def _drawn(seed: int) -> dict[str, Any]:
    """Draw all faults from the ranges that docs/simulation.md lists."""
    rng = generator(seed, "faults")

    def either_way(low: float, high: float) -> Array:
        return rng.uniform(low, high, 3) * rng.choice([-1, 1], 3)

    gradient = either_way(0.01, 0.05)
    gradient[2] = gradient[:2].mean()  # keeps the usual gradient free of divergence
    values = {
        "chain_error": rng.uniform(0.1, 0.25),
        "delay": rng.uniform(0.1e-6, 2e-6) + either_way(0, 0.03e-6),
        "phase": rng.uniform(-np.pi, np.pi) + either_way(0, 0.05),
        "gain": 1 + either_way(0, 0.2),
        "coupling": either_way(0.025, 0.05),
        "gradient_error": gradient,
        "origin": either_way(0.1e-3, 0.3e-3),
        "field_curvature": rng.uniform(0.005, 0.02),
        "drive_error": either_way(0.03, 0.07),
        "drive_phase_error": np.radians(either_way(1, 2)),
        "coil_tilt": np.radians(rng.uniform(0.5, 1.5)),
        "coil_nonuniformity": rng.uniform(0.02, 0.05),
        "thickness": rng.uniform(2e-3, 2.8e-3),
    }
    return {"receive_chain": True} | {
        name: tuple(map(float, value)) if isinstance(value, np.ndarray) else float(value)
        for name, value in values.items()
    }
