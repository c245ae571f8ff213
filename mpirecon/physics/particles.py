"""Tracers as mixtures of particle species. Values are in SI units, and fields in tesla."""

import re
from dataclasses import astuple, dataclass, replace
from typing import Literal

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.debye import relaxation
from mpirecon.physics.langevin import BOLTZMANN, saturation_field

Relaxation = Literal["debye", "brown", "neel", "field-dependent"]
RELAXATION_NAMES = {"debye": "Debye", "field-dependent": "Debye", "brown": "Brown", "neel": "Néel"}
REFERENCE_FIELD = 12e-3  # T: the static field at which a fluid's anisotropy is stated
DAMPING, GYROMAGNETIC_RATIO = 0.1, 1.75e11  # Gilbert's α, and γ in rad/(s·T)
SIZE_CLASSES = 5  # Gauss-Hermite nodes over a log-normal distribution of sizes


@dataclass(frozen=True)
class Species:
    """Particles with cores of one `diameter`, which hold `share` of the saturation moment.

    relaxation: `debye` lags behind equilibrium by `tau`, whatever the field. `brown` turns as a
    whole, and `tau` is its time at zero field. In `neel` the moment turns within the core.
    `field-dependent` lags by `tau` / sqrt(1 + (B / `relaxation_field`)²) in the field B.
    anisotropy: K in J/m³. With an `easy_axis` the particles are immobilised. Without one they
    are in a fluid and align with the static field B, and K scales as (|B| / 12 mT)^`exponent`.
    With an `alignment` the axes have a distribution instead; see `easy_axes`.
    """

    diameter: float
    share: float = 1.0
    relaxation: Relaxation = "debye"
    tau: float = 0.0
    anisotropy: float = 0.0
    exponent: float = 0.0
    easy_axis: tuple[float, ...] | None = None
    relaxation_field: float = 0.0
    alignment: float | None = None

    @property
    def volume(self) -> float:
        return np.pi / 6 * self.diameter**3

    @property
    def is_langevin(self) -> bool:
        """Whether Langevin's formula and a Debye lag describe it."""
        return self.relaxation == "debye" and not self.anisotropy

    @property
    def without_lag(self) -> "Species":
        """This species without share and Debye lag, which only multiply its spectrum."""
        return replace(self, share=1.0, tau=0.0 if self.relaxation == "debye" else self.tau)

    def lag_factor(self, omega: Array) -> Array:
        """The Debye factor 1 / (1 + iωτ) at `omega` (K,) rad/s; 1 for other relaxations."""
        return relaxation(omega, np.array([self.tau - self.without_lag.tau]))[0]

    def spread(self, width: float) -> tuple["Species", ...]:
        """Split into log-normal size classes.

        `width` is the standard deviation of log(diameter).
        """
        if not width:
            return (self,)
        nodes, weights = np.polynomial.hermite_e.hermegauss(SIZE_CLASSES)
        return tuple(
            replace(self, diameter=self.diameter * float(size), share=self.share * float(share))
            for size, share in zip(np.exp(width * nodes), weights / weights.sum(), strict=True)
        )


@dataclass(frozen=True)
class Material:
    """The constants that all species of a tracer share.

    saturation_magnetization: of the cores, A/m. temperature: K.
    """

    saturation_magnetization: float = 4.74e5
    temperature: float = 293.0

    def saturation_field(self, diameter: float) -> float:
        """Return H_sat = k_B·T / (M_s·V) in tesla, for a core `diameter` in m."""
        return saturation_field(diameter, self.saturation_magnetization, self.temperature)

    def barrier(self, species: Species) -> float:
        """Return the anisotropy barrier over the thermal energy, K·V / (k_B·T)."""
        return species.anisotropy * species.volume / (BOLTZMANN * self.temperature)

    def neel_time(self, diameter: float) -> float:
        """Return τ = M_s·V·(1 + α²) / (2·α·γ·k_B·T) in s, the Néel time without a barrier."""
        rate = 2 * DAMPING * GYROMAGNETIC_RATIO * self.saturation_field(diameter)
        return (1 + DAMPING**2) / rate

    def reversal_time(self, diameter: float, barrier: float) -> float:
        """Return the slowest Néel time in s, that in no field, for a `barrier` in k_B·T.

        This is the formula of Coffey et al. (1994), which holds for any height.
        """
        barrier = float(np.clip(barrier, 1e-9, 100))
        escape = 2 * barrier / (1 + barrier) * np.sqrt(barrier / np.pi) + 2**-barrier
        return float(self.neel_time(diameter) * np.expm1(barrier) / barrier / escape)


@dataclass(frozen=True)
class Tracer:
    """A mixture of species. Its signal is the sum of theirs, each times its share."""

    species: tuple[Species, ...]
    material: Material = Material()

    @property
    def diameter(self) -> float:
        """The mean core diameter in m, weighted by share · diameter⁶ as the high harmonics are."""
        sizes = np.array([species.diameter for species in self.species])
        if len(sizes) == 1:
            return float(sizes[0])
        return float(np.average(sizes, weights=[k.share * k.diameter**6 for k in self.species]))

    def identity(self) -> str:
        """Return a cache key, without the last digits, which a change of units may alter."""
        return re.sub(r"[\d.]+(e[-+]\d+)?", lambda x: f"{float(x[0]):.9g}", repr(astuple(self)))

    def __str__(self) -> str:
        """As in "Néel and Debye cores of about 21 nm", the largest share first."""
        ranked = sorted(self.species, key=lambda species: -species.share)
        kinds = dict.fromkeys(RELAXATION_NAMES[species.relaxation] for species in ranked)
        return f"{' and '.join([*kinds][:2])} cores of about {self.diameter * 1e9:.0f} nm"
