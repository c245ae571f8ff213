"""Néel relaxation of uniaxial particles, by the Fokker-Planck equation.

The density of the moment's direction u obeys 2τ·∂f/∂t = ∇·(∇f − f·∇U), U = ξ·u + a·(n·u)². Around
the easy axis n it settles within nanoseconds, so that angle is taken as in equilibrium. What
remains is diffusion in c = n·u, with the weight exp(a·c² + p·c)·I₀(s·√(1 − c²)) for the field p
along n and s across it. Cells at Gauss-Legendre nodes make the equilibrium that quadrature.
Time steps are BDF2, solved without subtractions so that single precision resolves slow rates.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from mpirecon.arrays import Array
from mpirecon.physics.compiling import compiled

LANES = 8  # places that are stepped together, to keep the processor's pipelines full
TABLE_STEP = 1 / 16
MOST_CELLS = 64


def neel_moments(
    static: Array,
    drive: Array,
    interval: Array,
    axis: Array,
    barrier: Array,
    step: float,
    kept: Array,
) -> Array:
    """The mean direction, float32 (N, 3, V), at the steps whose entry of `kept` (S,) is 0 to V−1.

    The field in step i is static[:, interval[i]] + drive[i], in units of H_sat. static and axis:
    (N, Y, 3). barrier: (N, Y). drive: (S, 3). step: in units of 2τ. It starts in equilibrium.
    An axis and a barrier that never change may have one interval only.
    """
    strongest = np.linalg.norm(static, axis=-1).max() + np.linalg.norm(drive, axis=-1).max()
    cells = min(8 * int(np.ceil(0.3 * np.sqrt(strongest + 2 * barrier.max()) + 0.5)), MOST_CELLS)
    nodes, weights = np.polynomial.legendre.leggauss(cells)
    faces = (nodes[1:] + nodes[:-1]) / 2
    conductance = step * (1 - faces**2) / np.diff(nodes)
    rates = np.zeros((*barrier.shape, 2, cells), np.float32)
    for way, side in enumerate((slice(-1), slice(1, None))):
        lift = np.minimum(barrier[..., None] * (faces**2 - nodes[side] ** 2), 12)
        rates[..., way, :-1] = conductance / weights[side] * np.exp(np.maximum(lift, -12))
    along, across = _tables(cells, 64 * int(strongest / 64 + 1.01))
    moments = np.empty((len(static), 3, kept.max() + 1), np.float32)
    static, drive, axis, nodes = (
        np.ascontiguousarray(a, "f4") for a in (static, drive, axis, nodes)
    )
    _integrate(static, drive, interval, axis, rates, along, across, nodes, kept, moments)
    return moments


@lru_cache(maxsize=16)
def _tables(cells: int, strongest: int) -> tuple[Array, Array]:
    """By field: the factors on the rates up and down, and for s the moment across the axis."""
    nodes = np.polynomial.legendre.leggauss(cells)[0]
    field = np.arange(0, strongest + 1, TABLE_STEP)[:, None]
    half_gaps = np.append(np.diff(nodes) / 2, 0)
    along = np.exp(np.clip(np.vstack([-field[:0:-1], field]) * half_gaps, -12, 12))
    radius, face_radius = np.sqrt(1 - nodes**2), np.sqrt(1 - (nodes + half_gaps) ** 2)
    at_node, at_face = (np.log(special.i0e(field * r)) + field * r for r in (radius, face_radius))
    up, down = (np.exp(np.clip(at_face - np.roll(at_node, -n, 1), -12, 12)) for n in (0, 1))
    moment = radius * special.i1e(field * radius) / special.i0e(field * radius)
    return along.astype(np.float32), np.stack([up, down, moment], axis=1).astype(np.float32)


@compiled(fastmath=True)
def _integrate(
    static: Array,
    drive: Array,
    interval: Array,
    axis: Array,
    rates: Array,
    along: Array,
    across: Array,
    nodes: Array,
    kept: Array,
    moments: Array,
) -> None:
    cells, middle, one = len(nodes), len(along) // 2, np.float32(1)
    up, down = np.zeros((LANES, cells), np.float32), np.zeros((LANES, cells), np.float32)
    transverse, turned = np.zeros((LANES, cells), np.float32), np.zeros((LANES, 3), np.float32)
    now, before = np.zeros((cells, LANES), np.float32), np.zeros((cells, LANES), np.float32)
    source, inverse = np.zeros((cells, LANES), np.float32), np.zeros((cells, LANES), np.float32)
    back, excess = np.zeros((cells, LANES), np.float32), np.zeros(LANES, np.float32)
    carried = np.zeros(LANES, np.float32)
    for first in range(0, len(static), LANES):
        now[:], before[:] = one / cells, one / cells
        for index in range(len(drive)):
            at, y = interval[index], min(interval[index], axis.shape[1] - 1)
            for lane in range(LANES):
                n = min(first + lane, len(static) - 1)
                p = s = np.float32(0)
                for a in range(3):
                    p += (static[n, at, a] + drive[index, a]) * axis[n, y, a]
                for a in range(3):
                    turned[lane, a] = static[n, at, a] + drive[index, a] - p * axis[n, y, a]
                    s += turned[lane, a] ** 2
                s = np.sqrt(s + np.float32(1e-20))
                for a in range(3):
                    turned[lane, a] /= s
                p, s = p / np.float32(TABLE_STEP), s / np.float32(TABLE_STEP)
                row, rise = int(s), middle + int(np.floor(p))
                fall, u, v = 2 * middle - rise, p - np.floor(p), s - np.floor(s)
                for j in range(cells):
                    up[lane, j] = (
                        rates[n, y, 0, j]
                        * ((one - u) * along[rise, j] + u * along[rise + 1, j])
                        * ((one - v) * across[row, 0, j] + v * across[row + 1, 0, j])
                    )
                for j in range(cells):
                    down[lane, j] = (
                        rates[n, y, 1, j]
                        * ((one - u) * along[fall, j] + u * along[fall - 1, j])
                        * ((one - v) * across[row, 1, j] + v * across[row + 1, 1, j])
                    )
                for j in range(cells):
                    transverse[lane, j] = (one - v) * across[row, 2, j] + v * across[row + 1, 2, j]

            # The first step is a very long one, which ends in equilibrium.
            inertia = np.float32(1.5 if index else 1e-12)
            excess[:], carried[:] = inertia, 0
            for j in range(cells):
                for lane in range(LANES):
                    history = inertia * (np.float32(4) * now[j, lane] - before[j, lane])
                    value = history * np.float32(1 / 3) + carried[lane]
                    pivot = one / (excess[lane] + up[lane, j])
                    source[j, lane], inverse[j, lane] = value, pivot
                    back[j, lane] = down[lane, j]
                    carried[lane] = up[lane, j] * pivot * value
                    excess[lane] = inertia + down[lane, j] * pivot * excess[lane]
            carried[:], excess[:] = 0, 0
            for j in range(cells - 1, -1, -1):
                for lane in range(LANES):
                    value = (source[j, lane] + back[j, lane] * carried[lane]) * inverse[j, lane]
                    value = value if abs(value) > np.float32(1e-18) else np.float32(0)
                    before[j, lane] = now[j, lane] if index else value
                    now[j, lane] = carried[lane] = value
                    excess[lane] += value

            for lane in range(min(LANES, len(static) - first) if kept[index] >= 0 else 0):
                p = s = np.float32(0)
                for j in range(cells):
                    p += now[j, lane] * nodes[j]
                    s += now[j, lane] * transverse[lane, j]
                for a in range(3):
                    value = p * axis[first + lane, y, a] + s * turned[lane, a]
                    moments[first + lane, a, kept[index]] = value / excess[lane]
