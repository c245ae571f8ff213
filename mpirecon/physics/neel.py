"""Néel relaxation of uniaxial particles, by the Fokker-Planck equation.

The density of the moment's direction u obeys 2τ·∂f/∂t = ∇·(∇f − f·∇U), U = ξ·u + a·(n·u)². Around
the easy axis n it settles within nanoseconds, so that angle is taken as in equilibrium. What
remains is diffusion in c = n·u, with the weight exp(a·c² + p·c)·I₀(s·√(1 − c²)) for the field p
along n and s across it. Cells at Gauss-Legendre nodes make the equilibrium that quadrature.
Time steps are BDF2, solved without subtractions so that single precision resolves slow rates.

Precession is left out, which is exact in a field along n. In an oblique field it speeds reversal:
at a damping of 0.1, barriers of 6.5 to 10 act about as ones 5 to 10 % lower do here.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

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
    transpose,
)

TABLE_STEP = 1 / 16  # of H_sat, between the fields at which rates are tabulated
MOST_CELLS = 64  # over n·u, which bounds the cost in a strong field
_gauss = lru_cache(np.polynomial.legendre.leggauss)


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
    cells = min(
        WIDTH * int(np.ceil(0.3 * np.sqrt(strongest + 2 * barrier.max()) + 0.5)), MOST_CELLS
    )
    nodes, weights = _gauss(cells)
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
    nodes = _gauss(cells)[0]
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
    """Take the BDF2 steps for one position in each lane. The state is (cells, WIDTH)."""
    cells, middle = len(nodes), len(along) // 2
    size = cells * WIDTH
    up, down, transverse = np.zeros(size, "f4"), np.zeros(size, "f4"), np.zeros(size, "f4")
    now, before = np.zeros(size, "f4"), np.zeros(size, "f4")
    source, back = np.zeros(size, "f4"), np.zeros(size, "f4")
    local, read = np.zeros((6, WIDTH), "f4"), np.zeros((4, WIDTH), "f4")
    for first in range(0, len(static), WIDTH):
        for j in range(size):
            now[j] = before[j] = 1 / cells
        for index in range(len(drive)):
            at, held = interval[index], min(interval[index], axis.shape[1] - 1)
            if index == 0 or at != interval[index - 1]:
                for lane in range(WIDTH):
                    n = min(first + lane, len(static) - 1)
                    for a in range(3):
                        local[a, lane], local[3 + a, lane] = static[n, at, a], axis[n, held, a]
            x = load(local, 0) + drive[index, 0]
            y = load(local, WIDTH) + drive[index, 1]
            z = load(local, 2 * WIDTH) + drive[index, 2]
            nx, ny, nz = load(local, 3 * WIDTH), load(local, 4 * WIDTH), load(local, 5 * WIDTH)
            p = x * nx + y * ny + z * nz
            x, y, z = x - p * nx, y - p * ny, z - p * nz
            s = sqrt(x * x + y * y + z * z + 1e-20)
            for row, field in enumerate((p * (1 / TABLE_STEP), s * (1 / TABLE_STEP))):
                store(read, 2 * row * WIDTH, floor(field))
                store(read, (2 * row + 1) * WIDTH, field - floor(field))

            # The tables run along the cells, so squares of them are read and then transposed.
            for lane in range(WIDTH):
                own = (min(first + lane, len(static) - 1) * axis.shape[1] + held) * 2 * cells
                rise = (middle + int(read[0, lane])) * cells
                fall, row = 2 * middle * cells - rise, int(read[2, lane]) * 3 * cells
                u, v = read[1, lane], read[3, lane]
                for j in range(0, cells, WIDTH):
                    rate = load(rates, own + j) * _between(along, rise + j, cells, u)
                    rate *= _between(across, row + j, 3 * cells, v)
                    store(up, (j + lane) * WIDTH, rate)
                    rate = load(rates, own + cells + j) * _between(along, fall + j, -cells, u)
                    rate *= _between(across, row + cells + j, 3 * cells, v)
                    store(down, (j + lane) * WIDTH, rate)
                    moment = _between(across, row + 2 * cells + j, 3 * cells, v)
                    store(transverse, (j + lane) * WIDTH, moment)
            for j in range(0, size, WIDTH * WIDTH):
                transpose(up, j)
                transpose(down, j)

            # The first step is a very long one, which ends in equilibrium.
            inertia = np.float32(1.5 if index else 1e-12)
            excess, carried = filled(inertia), filled(0)
            for j in range(0, size, WIDTH):
                history = (4 * load(now, j) - load(before, j)) * (inertia / 3)
                pivot = 1 / (excess + load(up, j))
                value = (history + carried) * pivot
                store(source, j, value)
                store(back, j, load(down, j) * pivot)
                carried = load(up, j) * value
                excess = inertia + load(down, j) * excess * pivot
            value = mass = axial = filled(0)
            for j in range(size - WIDTH, -1, -WIDTH):
                value = load(source, j) + load(back, j) * value
                value = if_greater(absolute(value), 1e-18, value, 0)
                store(before, j, load(now, j) if index else value)
                store(now, j, value)
                mass += value
                axial += value * nodes[j // WIDTH]
            if kept[index] < 0:
                continue

            radial = filled(0)
            for j in range(0, size, WIDTH * WIDTH):
                transpose(transverse, j)
            for j in range(0, size, WIDTH):
                radial += load(now, j) * load(transverse, j)
            axial, radial = axial / mass, radial / (s * mass)
            store(read, 0, axial * nx + radial * x)
            store(read, WIDTH, axial * ny + radial * y)
            store(read, 2 * WIDTH, axial * nz + radial * z)
            for lane in range(min(WIDTH, len(static) - first)):
                for a in range(3):
                    moments[first + lane, a, kept[index]] = read[a, lane]


@compiled(fastmath=True)
def _between(table: Array, index: int, stride: int, share: float) -> Any:
    near = load(table, index)
    return near + share * (load(table, index + stride) - near)
