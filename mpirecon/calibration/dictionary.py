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
from mpirecon.data.estimates import Estimates
from mpirecon.physics.particles import Material, Species, Tracer

NM, US, MT = 1e-9, 1e-6, 1e-3
LADDER = 20e-9 * 1.11 ** np.arange(-6, 7)  # m: the diameters of cores in equilibrium
# Diameters in nm, and barriers in k_B·T with the power of the static field by which each grows.
LOW_BARRIERS = (17, 19, 21, 24), ((1.5, 1), (1.5, 2), (4, 1))
HIGH_BARRIERS = (21, 24, 27.5), ((7, 0.4), (9.5, 0.4), (13, 0.4), (9, 1))
BROWN_SIZES, BROWN_LAGS = (16, 18.5, 21, 23.5, 26.5), (1.7, 3.5, 7, 14)  # nm and µs
HASTENED_SIZES = (15, 18.5, 22, 26)  # nm, of cores whose lag a strong field shortens
LAGS_AND_FIELDS = ((1.5, 8), (2, 3), (4, 6), (6, 2), (10, 4))  # µs and mT
FEW = ((18, 2.5), (22, 5))  # nm and k_B·T: the Néel cores of a volume, where a table takes seconds
TYPICAL_DIAMETER, SIZE_SPREAD = 19 * NM, 0.2  # the prior's median, and its width in log(diameter)
TYPICAL = Species(float(LADDER[7]))  # 22 nm: sharper than most tracers, so that a first image fits
SLOW = Species(BROWN_SIZES[2] * NM, relaxation="brown", tau=BROWN_LAGS[2] * US)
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
    following = _following(material, LOW_BARRIERS) + _following(material, HIGH_BARRIERS)
    distributed = [
        neel_species(size * NM, barrier, material, alignment=alignment)
        for size, barrier, alignment in product((18, 22, 27), (2.5, 5, 9), (0.0, 1.5, 5.0))
    ]
    hastened = _field_dependent(HASTENED_SIZES[1:], LAGS_AND_FIELDS[1::2])
    return _brown(BROWN_SIZES[::2]) + hastened + following + distributed


def object_species(material: Material, dynamics: Dynamics) -> list[list[Species]]:
    """For an unknown object, where each needs a whole table. Each list begins with the one before.

    They are those that follow the field closely, a coarse grid of all, and a finer one for a
    stated curve, which cannot make up for a species that is a little off.
    """
    if dynamics != "all":
        axes = ({"exponent": 1.0}, {"alignment": 0.0}, {"alignment": 5.0})
        few = [neel_species(d * NM, a, material, **own) for (d, a), own in product(FEW, axes)]
        return [debye_species(), *[debye_species() + few * (dynamics == "few")] * 2]
    quick = debye_species() + _following(material, LOW_BARRIERS)
    every = enumerate(dynamic_species(material))
    coarse = quick + [each for n, each in every if n % 2 or each.alignment is None]
    sizes, barriers = HIGH_BARRIERS
    fine = coarse + _brown(BROWN_SIZES) + _field_dependent(HASTENED_SIZES, LAGS_AND_FIELDS)
    fine += _following(material, (sizes, [(barrier, 0) for barrier, _ in barriers[:2]]))
    return [list(dict.fromkeys(each)) for each in (quick, coarse, fine)]


def near(species: Sequence[Species], paper: Estimates) -> Array:
    """The shares (S,) of the one Debye species that is a little sharper than the paper's model."""
    size, lag = paper.diameter * LADDER[1] / LADDER[0], paper.tau.mean()
    best = min(debye_species(), key=lambda each: (abs(each.diameter - size), abs(each.tau - lag)))
    return np.array([each == best for each in species], float)


def _following(
    material: Material, family: tuple[Sequence[float], Sequence[tuple[float, float]]]
) -> list[Species]:
    """Néel cores whose easy axes follow the static field."""
    return [
        neel_species(size * NM, barrier, material, exponent=exponent)
        for size, (barrier, exponent) in product(*family)
    ]


def _brown(sizes: Sequence[float]) -> list[Species]:
    pairs = product(sizes, BROWN_LAGS)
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
