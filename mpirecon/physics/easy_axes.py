"""Néel particles whose easy axes point in all directions, from frozen at random to aligned.

For one axis n the moment's direction u has the equilibrium weight exp(ξ·u + a·(n·u)²). Across n
the moment follows its equilibrium at once. Along n it relaxes at the slowest rate of the
Fokker-Planck equation for n·u (see `neel`). Both means, that rate and the partition function Z are
tables over the field p along n and s across it, so many axes cost little.

An axis has the weight exp(alignment · ⟨ln Z⟩), averaged over the period. At 0 all axes are equally
likely, as in a gel. At 1 a particle that turns slowly in a fluid has reached its equilibrium.
"""

from functools import lru_cache

import numpy as np
from scipy import integrate, interpolate, special

from mpirecon.arrays import Array
from mpirecon.physics.compiling import compiled

ORDER = 17  # of Lebedev's rule: 55 axes, good to 0.2 % for barriers up to 6 and to 1.5 % at 9
NODES, RATE_NODES = 192, 25  # along each axis of the tables
HALF_FIELD, HIGHEST_FIELD = 6.0, 150.0  # in H_sat: the tables' middle and their end
CELLS = 64  # of n·u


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
    table = _equilibrium(barrier).copy()
    decays = np.maximum(_slowest_rates(barrier) * step, 1e-7)
    table[..., 2] = np.exp(-decays)
    table[..., 3] = -np.expm1(-decays) / decays  # the response to a target that changes linearly
    moments = np.zeros((len(static), 3, kept.max() + 1), np.float32)
    arrays = (np.ascontiguousarray(a, "f4") for a in (static, drive, *half_sphere(ORDER)))
    _integrate(*arrays, interval, table, alignment, kept, moments)
    return moments


def _fields(count: int) -> Array:
    """At the nodes of a table, which are even in field / (field + HALF_FIELD)."""
    share = np.linspace(0, HIGHEST_FIELD / (HIGHEST_FIELD + HALF_FIELD), count)
    return HALF_FIELD * share / (1 - share)


@lru_cache(maxsize=32)
def _equilibrium(barrier: float) -> Array:
    """By p and s: the mean along n, that across it over s, two free entries, and ln Z − |ξ|."""
    cosine, weights = np.polynomial.legendre.leggauss(CELLS)
    fields, sine = _fields(NODES)[:, None], np.sqrt(1 - cosine**2)
    along = weights * np.exp(barrier * (cosine**2 - 1) + fields * (cosine - 1))
    s = np.maximum(fields, 1e-6)
    zeroth, first = (f(s * sine) * np.exp(s * (sine - 1)) for f in (special.i0e, special.i1e))
    total = along @ zeroth.T
    table = np.zeros((NODES, NODES, 5), np.float32)
    table[..., 0] = (along * cosine) @ zeroth.T / total
    table[..., 1] = along @ (first * sine / s).T / total
    table[..., 4] = np.log(total) + fields + fields.T - np.hypot(fields, fields.T)
    return table


@lru_cache(maxsize=32)
def _slowest_rates(barrier: float) -> Array:
    """In units of 1 / 2τ, at the tables' nodes."""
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
    axes: Array,
    areas: Array,
    interval: Array,
    table: Array,
    alignment: float,
    kept: Array,
    moments: Array,
) -> None:
    count, one, half = axes.shape[1], np.float32(1), np.float32(HALF_FIELD)
    scale = np.float32((NODES - 1) * (HIGHEST_FIELD + HALF_FIELD) / HIGHEST_FIELD)
    last, flat = np.float32(NODES - 1.001), table.reshape(-1, 5)
    along, u, v = np.zeros(count, "f4"), np.zeros(count, "f4"), np.zeros(count, "f4")
    cell, read = np.zeros(count, np.uint32), np.zeros((5, count), "f4")
    lag, before, weight = np.zeros(count, "f4"), np.zeros(count, "f4"), np.zeros(count, "f4")
    for n in range(len(static)):
        weight[:] = 0
        # The first pass averages ln Z over a sample of the steps, and the second integrates.
        for is_weighing in (True, False):
            steps = range(len(drive) - moments.shape[2], len(drive), 7)
            for index in steps if is_weighing else range(len(drive)):
                x = static[n, interval[index], 0] + drive[index, 0]
                y = static[n, interval[index], 1] + drive[index, 1]
                z = static[n, interval[index], 2] + drive[index, 2]
                for a in range(count):
                    along[a] = x * axes[0, a] + y * axes[1, a] + z * axes[2, a]
                    p = abs(along[a])
                    s = np.sqrt(max(x * x + y * y + z * z - p * p, np.float32(0)))
                    p, s = min(scale * p / (p + half), last), min(scale * s / (s + half), last)
                    u[a], v[a] = p - np.floor(p), s - np.floor(s)
                    cell[a] = np.uint32(np.floor(p) * np.float32(NODES) + np.floor(s))
                for a in range(count):
                    near, far = cell[a], cell[a] + np.uint32(NODES)
                    right, corner = near + np.uint32(1), far + np.uint32(1)
                    for entry in range(5):
                        low = flat[near, entry] + v[a] * (flat[right, entry] - flat[near, entry])
                        high = flat[far, entry] + v[a] * (flat[corner, entry] - flat[far, entry])
                        read[entry, a] = low + u[a] * (high - low)
                if is_weighing:
                    for a in range(count):
                        weight[a] += read[4, a] * np.float32(alignment / len(steps))
                    continue
                across = mx = my = mz = np.float32(0)
                is_moving = one if index else np.float32(0)  # it starts in equilibrium
                for a in range(count):
                    target = read[0, a] if along[a] > 0 else -read[0, a]
                    lag[a] = is_moving * (read[2, a] * lag[a] - read[3, a] * (target - before[a]))
                    before[a] = target
                    axial = weight[a] * (target + lag[a] - read[1, a] * along[a])
                    across += weight[a] * read[1, a]
                    mx += axial * axes[0, a]
                    my += axial * axes[1, a]
                    mz += axial * axes[2, a]
                if kept[index] >= 0:
                    moments[n, 0, kept[index]] = mx + across * x
                    moments[n, 1, kept[index]] = my + across * y
                    moments[n, 2, kept[index]] = mz + across * z
            if is_weighing:
                weight[:] = areas * np.exp(weight - weight.max())
                weight /= weight.sum()
