"""The kinds of particle that a fit starts from, and the numbers by which it varies one."""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.particles import REFERENCE_FIELD, Material, Species

DIAMETERS = (7e-9, 36e-9)
TYPICAL_EXPONENT, EXPONENT_SPREAD = 1.5, 0.7  # published fits of fluid tracers have 1 and 2
MICROSECOND = 1e-6


def debye_kinds() -> list[Species]:
    return [
        Species(diameter * 1e-9, tau=tau * MICROSECOND)
        for diameter in (10, 14, 17, 19, 21, 23, 26, 30)
        for tau in (0, 0.7, 1.5, 3, 6, 14)
    ]


def dynamic_kinds(material: Material, field: float) -> list[Species]:
    """Brown's, and Néel's with barriers from slight to blocking in the static `field` (T)."""
    brown = [
        Species(diameter * 1e-9, relaxation="brown", tau=tau * MICROSECOND)
        for diameter in (16, 20, 24, 28)
        for tau in (1.5, 4, 10, 25)
    ]
    return brown + [
        neel_kind(diameter * 1e-9, barrier, 1.0, material, field)
        for diameter in (17, 19, 21, 24, 28)
        for barrier in (0.5, 1.5, 3, 5, 7, 9.5, 13)
    ]


def common_kinds(material: Material, diameters: Array) -> list[Species]:
    """For the scan of an object: Debye's of these `diameters`, and Néel's with a low barrier."""
    lagging = [
        Species(diameter, tau=tau * MICROSECOND)
        for diameter in diameters.tolist()
        for tau in (0, 0.5, 1, 2, 3.5, 6, 10)
    ]
    return lagging + [
        neel_kind(diameter * 1e-9, barrier, exponent, material)
        for diameter in (17, 19, 21, 24)
        for barrier, exponent in ((1.5, 1), (1.5, 2), (4, 1))
    ]


def slow_kinds(material: Material) -> list[Species]:
    """Likewise: Brown's, and Néel's that are nearly blocked."""
    brown = [
        Species(diameter * 1e-9, relaxation="brown", tau=tau * MICROSECOND)
        for diameter in (16, 18.5, 21, 23.5, 26.5)
        for tau in (1.7, 3.5, 7, 14)
    ]
    return brown + [
        neel_kind(diameter * 1e-9, barrier, exponent, material)
        for diameter in (21, 24, 27)
        for barrier, exponent in ((7, 0.4), (9.5, 0.4), (13, 0.4), (9, 1), (7, 0), (9.5, 0))
    ]


def hastened_kinds() -> list[Species]:
    """Likewise: Debye's, with a lag that a strong field shortens."""
    return [
        Species(
            diameter * 1e-9,
            relaxation="field-dependent",
            tau=tau * MICROSECOND,
            relaxation_field=field,
        )
        for diameter in (15, 18.5, 22, 26)
        for tau, field in ((1.5, 8e-3), (2, 3e-3), (4, 6e-3), (6, 2e-3), (10, 4e-3))
    ]


def immobilised_kinds(material: Material, axes: tuple[int, ...]) -> list[Species]:
    """With easy axes spread over the plane of the first two `axes`."""
    directions = np.zeros((6, 3))
    directions[:, list(axes[:2])] = np.exp(1j * np.pi * np.arange(6) / 6)[:, None].view(float)
    return [
        replace(neel_kind(diameter * 1e-9, barrier, 0, material), easy_axis=tuple(axis.tolist()))
        for diameter in (18, 23)
        for barrier in (2, 6)
        for axis in directions
    ]


def neel_kind(
    diameter: float,
    barrier: float,
    exponent: float,
    material: Material,
    field: float = REFERENCE_FIELD,
) -> Species:
    """With that `barrier` K·V/(k_B·T) in the static `field`."""
    unit = Species(diameter, relaxation="neel", anisotropy=1.0, exponent=exponent)
    return replace(unit, anisotropy=barrier / local_barrier(unit, material, field))


def local_barrier(kind: Species, material: Material, field: float) -> float:
    return material.barrier(kind) * (field / REFERENCE_FIELD) ** kind.exponent


def to_numbers(kind: Species, material: Material, field: float) -> Array:
    """The free parameters with their lower and upper bounds, (3, n), scaled to about 1.

    The barrier is that in `field`, where the data are, so that it does not move with the exponent.
    """
    rows = [(5 * np.log(kind.diameter), *(5 * np.log(DIAMETERS)))]
    if kind.relaxation == "debye":
        rows.append((np.log(kind.tau / MICROSECOND + 0.5), np.log(0.5), np.log(100)))
    elif kind.relaxation == "brown":
        rows.append((np.log(kind.tau / MICROSECOND), np.log(0.8), np.log(500)))
    else:
        rows.append((np.sqrt(local_barrier(kind, material, field)), 0.05, 5.5))
        if kind.easy_axis is None:
            rows.append((kind.exponent, 0, 3))
        else:
            rows += [(2 * part, -3, 3) for part in kind.easy_axis]
    return np.array(rows).T


def from_numbers(like: Species, numbers: Array, material: Material, field: float) -> Species:
    """The inverse of `to_numbers`, for a kind of the same relaxation as `like`."""
    size, second, *rest = numbers.tolist()
    diameter = float(np.exp(size / 5))
    if like.relaxation != "neel":
        tau = max(float(np.exp(second)) - 0.5 * (like.relaxation == "debye"), 0)
        return Species(diameter, relaxation=like.relaxation, tau=tau * MICROSECOND)
    if like.easy_axis is None:
        return neel_kind(diameter, second**2, rest[0], material, field)
    axis = tuple((np.array(rest) / np.linalg.norm(rest)).tolist())
    return replace(neel_kind(diameter, second**2, 0, material), easy_axis=axis)
