"""Néel particles whose easy axes point in all directions, from frozen at random to aligned.

For one axis n the moment's direction u has the equilibrium weight exp(ξ·u + a·(n·u)²). Across n
the moment follows its equilibrium at once. Along n it relaxes at the slowest rate of the
Fokker-Planck equation for n·u (see `neel`). Both means, that rate and the partition function Z are
tables over the field p along n and s across it, so many axes cost little.

An axis has the weight exp(alignment · ⟨ln Z⟩), averaged over the period. At 0 all axes are equally
likely, as in a gel. At 1 a particle that turns slowly in a fluid has reached its equilibrium.

In 12 mT at 25 kHz, one rate in place of that whole equation changes the harmonics by under 1 % at a
barrier of 3, by 7 % at 6.5 and by 12 % at 10.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import integrate, interpolate, special

from mpirecon.arrays import Array
from mpirecon.physics.compiling import compiled
from mpirecon.physics.lanes import (
    WIDTH,
    absolute,
    filled,
    floor,
    if_greater,
    load,
    sqrt,
    store,
    total,
    transpose,
)

ORDER = 17  # of Lebedev's rule: 55 axes, good to 0.4 % for barriers up to 6.5 and to 3 % at 10
LOW_BARRIER, LOW_ORDER = 2.6, 11  # up to that barrier, 25 axes are good to 0.3 %
NODES, RATE_NODES = 192, 25  # along each axis of the tables
HALF_FIELD, HIGHEST_FIELD = 6.0, 150.0  # in H_sat: the tables' middle and their end
CELLS = 64  # of n·u
LEAST_SAMPLES, LONGEST_STRIDE = 200, 7  # steps, of the mean of ln Z; fewer samples would bias it
NEGLIGIBLE = 1e-5  # the share of the particles below which an axis is not followed
ENTRIES = WIDTH // 2  # of a table at each node


def half_sphere(order: int) -> tuple[Array, Array]:
    """Lebedev's directions (3, A) and weights (A,), without the opposite of each."""
    directions, weights = integrate.lebedev_rule(order)
    kept = np.array([1, 1e-3, 1e-6]) @ directions > 0
    return directions[:, kept], weights[kept]


def distributed_moments(
    static: Array,
    drive: Array,
    interval: Array,
    barrier: float,
    alignment: float,
    step: float,
    kept: Array,
) -> Array:
    """The mean direction, float32 (N, 3, V). The other arguments are those of `neel_moments`."""
    moments = np.zeros((len(static), 3, kept.max() + 1), np.float32)
    is_planar = not (static[..., 2].any() or drive[:, 2].any())
    static, drive = (np.ascontiguousarray(field, "f4") for field in (static, drive))
    axes = _axes(LOW_ORDER if barrier <= LOW_BARRIER else ORDER, is_planar)
    tables = _tables(barrier, step)
    _integrate(static, drive, *axes, interval, *tables, float(alignment), kept, moments)
    if is_planar:
        moments[:, 2] = 0
    return moments


@lru_cache(maxsize=4)
def _axes(order: int, is_planar: bool) -> tuple[Array, Array]:
    """`half_sphere` in whole lanes. In a field without z, one axis stands for its mirror image."""
    directions, weights = half_sphere(order)
    if is_planar:
        directions[2] = abs(directions[2])
        directions, same = np.unique(directions.round(9), axis=1, return_inverse=True)
        weights = np.bincount(same.ravel(), weights)
    spare = (0, -len(weights) % WIDTH)
    directions = np.pad(directions, ((0, 0), spare), "edge")
    return np.ascontiguousarray(directions, "f4"), np.pad(weights, spare).astype("f4")


@lru_cache(maxsize=64)
def _tables(barrier: float, step: float) -> tuple[Array, Array]:
    """Two of (NODES, NODES, ENTRIES), by p and s: what a step needs, and ln Z − |ξ| in each entry.

    A step needs the mean along n, that across it over s, the share of a lag that is left after the
    step, and the lag that a target adds by changing linearly.
    """
    along, across, logarithm = _equilibrium(barrier)
    decays = np.maximum(_slowest_rates(barrier) * step, 1e-7)
    entries = [along, across, np.exp(-np.minimum(decays, 40)), -np.expm1(-decays) / decays]
    return np.stack(entries, -1, dtype="f4"), np.stack([logarithm] * ENTRIES, -1, dtype="f4")


def _fields(count: int) -> Array:
    """The fields at a table's nodes, evenly spaced in field / (field + HALF_FIELD)."""
    share = np.linspace(0, HIGHEST_FIELD / (HIGHEST_FIELD + HALF_FIELD), count)
    return HALF_FIELD * share / (1 - share)


def _equilibrium(barrier: float) -> tuple[Array, Array, Array]:
    """By p and s: the mean along n, that across it over s, and ln Z − |ξ|."""
    cosine, weights = np.polynomial.legendre.leggauss(CELLS)
    fields, sine = _fields(NODES)[:, None], np.sqrt(1 - cosine**2)
    along = weights * np.exp(barrier * (cosine**2 - 1) + fields * (cosine - 1))
    s = np.maximum(fields, 1e-6)
    zeroth, first = (f(s * sine) * np.exp(s * (sine - 1)) for f in (special.i0e, special.i1e))
    partition = along @ zeroth.T
    return (
        (along * cosine) @ zeroth.T / partition,
        along @ (first * sine / s).T / partition,
        np.log(partition) + fields + fields.T - np.hypot(fields, fields.T),
    )


@lru_cache(maxsize=32)
def _slowest_rates(barrier: float) -> Array:
    """The slowest Fokker-Planck relaxation rates at the tables' nodes, in units of 1 / 2τ."""
    cosine, weights = np.polynomial.legendre.leggauss(CELLS // 2)
    faces, fields = (cosine[1:] + cosine[:-1]) / 2, _fields(RATE_NODES)

    def log_density(c: Array) -> Array:
        across = fields[:, None] * np.sqrt(1 - c**2)
        return barrier * c**2 + fields[:, None, None] * c + np.log(special.i0e(across)) + across

    at_nodes, at_faces = log_density(cosine), log_density(faces)
    conductance = (1 - faces**2) / np.diff(cosine)
    up = conductance / weights[:-1] * np.exp(at_faces - at_nodes[..., :-1])
    down = conductance / weights[1:] * np.exp(at_faces - at_nodes[..., 1:])
    # The fluxes through the faces relax at the same rates, and have no stationary mode.
    matrix, index = np.zeros((*up.shape, len(faces))), np.arange(len(faces))
    matrix[..., index, index] = up + down
    matrix[..., index[1:], index[:-1]] = -np.sqrt(down[..., :-1] * up[..., 1:])
    rates = np.log(np.linalg.eigvalsh(matrix)[..., 0].clip(1e-12))
    coarse, fine = np.linspace(0, 1, RATE_NODES), np.linspace(0, 1, NODES)
    return np.exp(interpolate.RectBivariateSpline(coarse, coarse, rates)(fine, fine))


@compiled(fastmath=True)
def _integrate(
    static: Array,
    drive: Array,
    directions: Array,
    areas: Array,
    interval: Array,
    table: Array,
    logarithms: Array,
    alignment: float,
    kept: Array,
    moments: Array,
) -> None:
    count, half, last = len(areas), np.float32(HALF_FIELD), np.float32(NODES - 1.001)
    scale = np.float32((NODES - 1) * (HIGHEST_FIELD + HALF_FIELD) / HIGHEST_FIELD)
    along, u, v = np.zeros(count, "f4"), np.zeros(count, "f4"), np.zeros(count, "f4")
    cell, read = np.zeros(count, "f4"), np.zeros(count * WIDTH, "f4")
    lag, before, weight = np.zeros(count, "f4"), np.zeros(count, "f4"), np.zeros(count, "f4")
    axes = np.zeros(3 * count, "f4")
    stride = min(max(moments.shape[2] // LEAST_SAMPLES, 1), LONGEST_STRIDE)
    sampled = range(len(drive) - moments.shape[2], len(drive) if alignment else 0, stride)
    for n in range(len(static)):
        for a in range(count):
            weight[a] = 0
            for side in range(3):
                axes[side * count + a] = directions[side, a]
        used = count
        # The first pass averages ln Z over a sample of the steps, and the second integrates.
        for is_weighing in (True, False):
            source = logarithms if is_weighing else table
            for index in sampled if is_weighing else range(len(drive)):
                x = static[n, interval[index], 0] + drive[index, 0]
                y = static[n, interval[index], 1] + drive[index, 1]
                z = static[n, interval[index], 2] + drive[index, 2]
                for a in range(0, used, WIDTH):
                    p = (
                        x * load(axes, a)
                        + y * load(axes, count + a)
                        + z * load(axes, 2 * count + a)
                    )
                    store(along, a, p)
                    p, s = absolute(p), x * x + y * y + z * z - p * p
                    s = sqrt(if_greater(s, 0, s, 0))
                    p, s = scale * p / (p + half), scale * s / (s + half)
                    p, s = if_greater(last, p, p, last), if_greater(last, s, s, last)
                    store(u, a, p - floor(p))
                    store(v, a, s - floor(s))
                    store(cell, a, (floor(p) * NODES + floor(s)) * ENTRIES)
                # One load holds the entries of a node and of the next along s.
                for a in range(used):
                    near = load(source, int(cell[a]))
                    far = load(source, int(cell[a]) + NODES * ENTRIES)
                    store(read, a * WIDTH, near + u[a] * (far - near))
                across = mx = my = mz = filled(0)
                for a in range(0, used, WIDTH):
                    transpose(read, a * WIDTH)
                    target, ratio, memory, response = _entries(read, a * WIDTH, load(v, a))
                    if is_weighing:
                        store(weight, a, load(weight, a) + target * (alignment / len(sampled)))
                        continue
                    target = if_greater(load(along, a), 0, target, 0 - target)
                    behind = memory * load(lag, a) - response * (target - load(before, a))
                    behind = behind if index else filled(0)  # it starts in equilibrium
                    store(lag, a, behind)
                    store(before, a, target)
                    axial = load(weight, a) * (target + behind - ratio * load(along, a))
                    across += load(weight, a) * ratio
                    mx += axial * load(axes, a)
                    my += axial * load(axes, count + a)
                    mz += axial * load(axes, 2 * count + a)
                if kept[index] >= 0 and not is_weighing:
                    moments[n, 0, kept[index]] = total(mx + across * x)
                    moments[n, 1, kept[index]] = total(my + across * y)
                    moments[n, 2, kept[index]] = total(mz + across * z)
            if is_weighing:
                _normalise(weight, areas)
                used = _keep_likely(weight, axes)


@compiled(fastmath=True)
def _entries(read: Array, start: int, v: Any) -> tuple[Any, Any, Any, Any]:
    """Interpolates between the first four rows of a square of lanes and the last four."""
    low, high = start, start + ENTRIES * WIDTH
    return (
        (1 - v) * load(read, low) + v * load(read, high),
        (1 - v) * load(read, low + WIDTH) + v * load(read, high + WIDTH),
        (1 - v) * load(read, low + 2 * WIDTH) + v * load(read, high + 2 * WIDTH),
        (1 - v) * load(read, low + 3 * WIDTH) + v * load(read, high + 3 * WIDTH),
    )


@compiled(fastmath=True)
def _normalise(weight: Array, areas: Array) -> None:
    """From logarithms to shares, in place. Loops compile much faster than array expressions."""
    highest, whole = max(weight), 0.0
    for a in range(len(weight)):
        weight[a] = areas[a] * np.exp(weight[a] - highest)
        whole += weight[a]
    for a in range(len(weight)):
        weight[a] /= whole


@compiled(fastmath=True)
def _keep_likely(weight: Array, axes: Array) -> int:
    """Move the axes (3·A,) that matter to the front, and return their number in whole lanes."""
    count, used = len(weight), 0
    for a in range(count):
        share, weight[a] = weight[a], 0
        if share > NEGLIGIBLE:
            weight[used] = share
            for start in range(0, 3 * count, count):
                axes[start + used] = axes[start + a]
            used += 1
    return used + -used % WIDTH
