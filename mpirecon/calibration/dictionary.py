"""The species of which a fit mixes its tracer, and the prior on their shares.

Each family spans the range that is published for iron oxide tracers on a regular grid. Mixtures of
neighbours stand in for the values between, and for any distribution of sizes.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Literal

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.particles import Material, Species, Tracer

NM, US, MT = 1e-9, 1e-6, 1e-3
LADDER = 20e-9 * 1.11 ** np.arange(-6, 7)  # m: the diameters of cores in equilibrium
# Diameters in nm, and barriers in k_B·T with the power of the static field by which each grows.
LOW_BARRIERS = (17, 19, 21, 24), ((1.5, 1), (1.5, 2), (4, 1))
HIGH_BARRIERS = (21, 24, 27.5), ((7, 0.4), (9.5, 0.4), (13, 0.4), (9, 1))
BROWN_SIZES = (16, 18.5, 21, 23.5, 26.5)  # nm
LAGS_AND_FIELDS = ((1.5, 8), (2, 3), (4, 6), (6, 2), (10, 4))  # µs and mT
FEW = ((18, 2.5), (22, 5))  # nm and k_B·T: the Néel cores of a volume, where a table takes seconds
TYPICAL_DIAMETER, SIZE_SPREAD = 19 * NM, 0.2  # the prior's median, and its width in log(diameter)
SLOWER = 1.5  # the factor by which the lags and barriers of a calibrated tracer may change

Dynamics = Literal["all", "few", "none"]
"""Of the species that are integrated in time, how many a scan's tables can afford."""


def between_sizes(diameter: float) -> tuple[list[Species], Array]:
    """Four cores of the LADDER, and the signed shares that interpolate that diameter in m."""
    rung = np.interp(np.log(diameter), np.log(LADDER), range(len(LADDER)))
    rungs = np.arange(4) + int(np.clip(rung - 1, 0, len(LADDER) - 4))
    shares = [np.prod([(rung - m) / (n - m) for m in rungs if m != n]) for n in rungs]
    return [Species(float(LADDER[n])) for n in rungs], np.array(shares)


def debye_species() -> list[Species]:
    sizes, lags = LADDER[np.r_[0, 3:11]], np.array([0, 0.5, 1, 2, 3.5, 6, 11]) * US
    return [Species(size, tau=lag) for size, lag in product(sizes.tolist(), lags.tolist())]


def dynamic_species(material: Material) -> list[Species]:
    """Those whose moment must be followed through time."""
    brown = _brown(BROWN_SIZES[::2])
    field_dependent = _field_dependent((18.5, 22, 26), LAGS_AND_FIELDS[1::2])
    following = _following(material, LOW_BARRIERS) + _following(material, HIGH_BARRIERS)
    distributed = [
        neel_species(size * NM, barrier, material, alignment=alignment)
        for size, barrier, alignment in product((18, 22, 27), (2.5, 5, 9), (0.0, 1.5, 5.0))
    ]
    return brown + field_dependent + following + distributed


def common_species(material: Material, dynamics: Dynamics) -> list[Species]:
    """For an unknown object, where each species needs a whole table and few can be told apart."""
    if dynamics == "few":
        following = [neel_species(size * NM, a, material, exponent=1) for size, a in FEW]
        distributed = [
            neel_species(size * NM, a, material, alignment=alignment)
            for (size, a), alignment in product(FEW, (0.0, 5.0))
        ]
        return debye_species() + following + distributed
    every = dynamic_species(material) * (dynamics == "all")
    return debye_species() + [s for n, s in enumerate(every) if n % 2 or s.alignment is None]


def nested_species(material: Material, dynamics: Dynamics) -> list[list[Species]]:
    """For a chain that is known: those that follow the field closely, and then slow ones too.

    With no curve to make up for a species that is a little off, the grid must be finer.
    """
    if dynamics != "all":
        return [debye_species(), *[common_species(material, dynamics)] * (dynamics == "few")]
    sizes, barriers = HIGH_BARRIERS
    blocked = _following(material, (sizes, (*barriers, *[(a, 0) for a, _ in barriers[:2]])))
    distributed = [s for s in common_species(material, "all") if s.alignment is not None]
    slow = _brown(BROWN_SIZES) + _field_dependent((15, 18.5, 22, 26), LAGS_AND_FIELDS)
    quick = debye_species() + _following(material, LOW_BARRIERS)
    return [quick, quick + slow + blocked + distributed]


def slow_guesses(species: Sequence[Species]) -> list[Species]:
    """Those of `species` that a search starts from if particles in equilibrium lead nowhere."""
    return [each for each in _brown(BROWN_SIZES[2:3])[1:3] if each in species]


def _following(
    material: Material, family: tuple[Sequence[float], Sequence[tuple[float, float]]]
) -> list[Species]:
    """Néel cores whose easy axes follow the static field."""
    return [
        neel_species(size * NM, barrier, material, exponent=exponent)
        for size, (barrier, exponent) in product(*family)
    ]


def _brown(sizes: Sequence[float]) -> list[Species]:
    pairs = product(sizes, (1.7, 3.5, 7, 14))
    return [Species(size * NM, relaxation="brown", tau=lag * US) for size, lag in pairs]


def _field_dependent(sizes: Sequence[float], lags: Sequence[tuple[float, float]]) -> list[Species]:
    return [
        Species(size * NM, relaxation="field-dependent", tau=lag * US, relaxation_field=field * MT)
        for size, (lag, field) in product(sizes, lags)
    ]


def oriented_species(material: Material, axes: tuple[int, ...]) -> list[Species]:
    """Immobilised in a field, with one easy axis in the plane of the first two `axes`."""
    directions = np.zeros((8, 3))
    directions[:, list(axes[:2])] = np.exp(1j * np.pi * np.arange(8) / 8)[:, None].view(float)
    return [
        neel_species(size * NM, barrier, material, easy_axis=tuple(axis.round(4).tolist()))
        for size, barrier, axis in product((18, 22), (2, 6), directions)
    ]


def neel_species(diameter: float, barrier: float, material: Material, **axes: object) -> Species:
    """With that `barrier` K·V/(k_B·T)."""
    unit = Species(diameter, relaxation="neel", anisotropy=1.0, **axes)  # type: ignore[arg-type]
    return replace(unit, anisotropy=round(barrier / material.barrier(unit)))


def neighbours(species: Species, stride: float) -> list[Species]:
    """The species `stride` half steps of the dictionary away, in each of its parameters."""
    if species.is_langevin:
        return []
    changes: list[dict[str, Any]] = []
    for sign in (-stride, stride):
        size = 1.08**sign
        changes += [
            {"diameter": species.diameter * size, "anisotropy": species.anisotropy / size**3}
        ]
        changes += [{"tau": species.tau * 1.5**sign, "anisotropy": species.anisotropy * 1.25**sign}]
        if species.alignment is not None:
            changes += [{"alignment": min(max(species.alignment * 1.7**sign, sign / 2), 50)}]
        elif species.easy_axis is not None:
            x, y, z = species.easy_axis
            changes += [{"easy_axis": (x - 0.2 * sign * y, y + 0.2 * sign * x, z)}]
        elif species.relaxation == "neel":
            changes += [{"exponent": max(species.exponent + 0.3 * sign, 0)}]
    return [replace(species, **change) for change in changes]


def variants(tracer: Tracer) -> dict[str, Tracer]:
    """What dilution or binding may have made of `tracer`, by what to say of it."""

    def slowed(factor: float) -> Tracer:
        lags = [(s, s.tau * factor, s.anisotropy * factor) for s in tracer.species]
        return replace(tracer, species=tuple(replace(s, tau=t, anisotropy=k) for s, t, k in lags))

    found = {"relaxes faster": slowed(1 / SLOWER), "relaxes more slowly": slowed(SLOWER)}
    return {text: variant for text, variant in found.items() if variant != tracer}


def simulation_groups(species: Sequence[Species]) -> Array:
    """(S,) numbers that are equal for species which one simulation serves."""
    simulated = [each.without_lag for each in species]
    return np.array([simulated.index(each) for each in simulated])


def typical_shares(species: Sequence[Species]) -> Array:
    """The prior's mean: log-normal in size, with half of it in the dynamic species."""
    sizes = np.array([s.diameter for s in species])
    shares = np.exp(-0.5 * (np.log(sizes / TYPICAL_DIAMETER) / SIZE_SPREAD) ** 2)
    is_dynamic = np.array([not s.is_langevin for s in species])
    shares /= np.bincount(is_dynamic, shares)[is_dynamic.astype(int)]
    return shares / shares.sum()
