"""Brownian rotation of particles with a fixed moment, by the Fokker-Planck equation.

The density of the moment's direction u obeys 2τ·∂f/∂t = ∇·(∇f − f·∇(ξ·u)). It is held as the means
of real spherical harmonics. Each BDF2 step is solved in the frame whose pole is the field, where
it is tridiagonal. Turning into that frame takes turns about the pole, which are cheap, and one
constant permutation of the axes. Fields within a plane need half the harmonics and half the turns.
"""

from functools import cache

import numpy as np
from scipy import sparse, special

from mpirecon.arrays import Array
from mpirecon.physics.compiling import compiled
from mpirecon.physics.lanes import WIDTH, filled, load, store

LANES = 4 * WIDTH  # places that are stepped together, as vectors
HIGHEST_DEGREE = 24  # of the spherical harmonics, which bounds the cost in a strong field
Rows = tuple[Array, Array, Array]
"""A sparse matrix: where each row starts, and the column and weight of each entry."""
Plan = tuple[Array, Rows, Rows, Array, Array]


def brown_moments(static: Array, drive: Array, interval: Array, step: float, kept: Array) -> Array:
    """The mean direction, float32 (N, 3, V). The arguments are those of `neel_moments`."""
    spread = np.vstack([static.reshape(-1, 3), drive, np.zeros((2, 3))])
    _, strengths, frame = np.linalg.svd(spread, full_matrices=False)
    planar = bool(strengths[2] <= 1e-6 * strengths[0])
    frame = frame if planar else np.eye(3)
    # Where the field never comes near zero the particles stay saturated and give little signal.
    strongest = min(np.linalg.norm(static, axis=-1).max(), abs(drive).max()) + abs(drive).max()
    degree = min(int(np.sqrt(7 * strongest)) + 3, HIGHEST_DEGREE)
    moments = np.empty((len(static), 3, kept.max() + 1), np.float32)
    static, drive = (np.ascontiguousarray(field @ frame.T, np.float32) for field in (static, drive))
    _integrate(static, drive, interval, step, kept, planar, degree, _plan(degree, planar), moments)
    return frame.T.astype(np.float32) @ moments


def _harmonics(degrees: Array, orders: Array, directions: Array) -> Array:
    """Real spherical harmonics of mean square 1 at unit vectors (3, N); sines for m < 0."""
    x, y, z = directions
    degrees, size = degrees[:, None], abs(orders)[:, None]
    ratio = np.exp(special.gammaln(degrees - size + 1) - special.gammaln(degrees + size + 1))
    norm = (-1.0) ** size * np.sqrt((2 * degrees + 1) * ratio * np.where(size, 2, 1))
    angle = size * np.arctan2(y, x)
    wave = np.where(orders[:, None] < 0, np.sin(angle), np.cos(angle))
    return norm * special.lpmv(size, degrees, z) * wave


@cache
def _plan(degree: int, planar: bool) -> Plan:
    """The index lists and constants of a step. Harmonic (l, m) has the index l² + l + m.

    pairs: cosine, sine and order of each turn. Then the matrix that takes the axes (x, y, z) to
    (z, x, y), and its inverse. chain, terms: the tridiagonal system's unknowns and factors.
    Indices are multiplied by LANES, so that they count the elements of a state.
    """
    degrees = np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)
    orders = np.arange(len(degrees)) - degrees * (degrees + 1)
    directions = np.random.default_rng(0).normal(size=(3, 12 * degree))
    directions /= np.linalg.norm(directions, axis=0)
    old, new = (_harmonics(degrees, orders, u) for u in (directions, np.roll(directions, 1, 0)))
    permutation = np.zeros((len(degrees),) * 2)
    for first in range(degree + 1):
        block = slice(first**2, (first + 1) ** 2)
        permutation[block, block] = np.linalg.lstsq(old[block].T, new[block].T)[0].T
    in_plane = ((degrees + orders) % 2 == 0) | (not planar)
    in_field = (orders >= 0) | (not planar)
    is_used = (abs(permutation) > 1e-7) & np.outer(in_plane, in_field)

    cosines = np.flatnonzero(in_plane & (orders > 0))
    pairs = np.stack([cosines, cosines - 2 * orders[cosines], orders[cosines]], axis=1)
    chain = np.lexsort((degrees, orders))
    chain = chain[in_field[chain]]
    level, order = degrees[chain], orders[chain]
    lower = (level + 1) * np.sqrt((level**2 - order**2) / abs(4 * level**2 - 1))
    upper = level * np.sqrt(((level + 1) ** 2 - order**2) / (4 * (level + 1) ** 2 - 1))
    terms = np.stack([-lower, level * (level + 1), upper * (level < degree)], axis=1)
    products = _by_rows(permutation * is_used), _by_rows((permutation * is_used).T)
    return pairs * LANES, *products, chain * LANES, terms.astype(np.float32)


def _by_rows(matrix: Array) -> Rows:
    rows = sparse.csr_array(matrix.astype(np.float32))
    return rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32) * LANES, rows.data


@compiled(fastmath=True)
def _multiples(x: Array, y: Array, waves: Array) -> None:
    """waves[:, m] becomes the cosine and sine of m times the angle of (x, y)."""
    for lane in range(LANES):
        length = np.sqrt(x[lane] ** 2 + y[lane] ** 2)
        is_zero = length < np.float32(1e-12)
        waves[0, 1, lane] = np.float32(1) if is_zero else x[lane] / length
        waves[1, 1, lane] = np.float32(0) if is_zero else y[lane] / length
    sines = waves.shape[1] * LANES
    for at in range(2 * LANES, sines, WIDTH):
        cosine, sine = load(waves, at - LANES), load(waves, sines + at - LANES)
        real, imaginary = load(waves, LANES + at % LANES), load(waves, sines + LANES + at % LANES)
        store(waves, at, cosine * real - sine * imaginary)
        store(waves, sines + at, sine * real + cosine * imaginary)


@compiled(fastmath=True)
def _turn(state: Array, pairs: Array, waves: Array, sign: np.float32) -> None:
    sines = waves.shape[1] * LANES
    for pair in range(len(pairs)):
        first, second, order = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        for lane in range(0, LANES, WIDTH):
            cosine, sine = load(waves, order + lane), sign * load(waves, sines + order + lane)
            a, b = load(state, first + lane), load(state, second + lane)
            store(state, first + lane, a * cosine + b * sine)
            store(state, second + lane, b * cosine - a * sine)


@compiled(fastmath=True)
def _permute(state: Array, matrix: Rows, result: Array) -> None:
    """The sums of a row's four vectors stay in registers, and none waits for another."""
    starts, columns, weights = matrix
    for row in range(len(starts) - 1):
        a = b = c = d = filled(0)
        for entry in range(starts[row], starts[row + 1]):
            column, weight = columns[entry], filled(weights[entry])
            a += weight * load(state, column)
            b += weight * load(state, column + WIDTH)
            c += weight * load(state, column + 2 * WIDTH)
            d += weight * load(state, column + 3 * WIDTH)
        for part, value in enumerate((a, b, c, d)):
            store(result, row * LANES + part * WIDTH, value)


@compiled(fastmath=True)
def _relax(
    state: Array, chain: Array, terms: Array, strength: Array, inertia: np.float32, ratios: Array
) -> None:
    """Solve (1 − operator / inertia) · new = state in place, by Thomas's algorithm."""
    for link in range(1, len(chain)):
        here, last = chain[link], chain[link - 1]
        lower, diagonal, upper = terms[link, 0], terms[link, 1] + inertia, terms[link, 2]
        for lane in range(0, LANES, WIDTH):
            coupling = lower * load(strength, lane)
            pivot = 1 / (diagonal - coupling * load(ratios, last + lane))
            store(ratios, here + lane, upper * load(strength, lane) * pivot)
            value = inertia * load(state, here + lane) - coupling * load(state, last + lane)
            store(state, here + lane, value * pivot)
    for link in range(len(chain) - 2, -1, -1):
        here, after = chain[link], chain[link + 1]
        for lane in range(0, LANES, WIDTH):
            change = load(ratios, here + lane) * load(state, after + lane)
            store(state, here + lane, load(state, here + lane) - change)


@compiled(fastmath=True)
def _integrate(
    static: Array,
    drive: Array,
    interval: Array,
    step: float,
    kept: Array,
    planar: bool,
    degree: int,
    plan: Plan,
    moments: Array,
) -> None:
    pairs, there, home, chain, terms = plan
    size, forth, back = ((degree + 1) ** 2, LANES), np.float32(1), np.float32(-1)
    now, before = np.zeros(size, np.float32), np.zeros(size, np.float32)
    state, other = np.zeros(size, np.float32), np.zeros(size, np.float32)
    ratios, field = np.zeros(size, np.float32), np.zeros((5, LANES), np.float32)
    azimuth = np.zeros((2, degree + 1, LANES), np.float32)
    polar = np.zeros((2, degree + 1, LANES), np.float32)
    for first in range(0, len(static), LANES):
        for index in range(len(drive)):
            for lane in range(LANES):
                place = min(first + lane, len(static) - 1)
                for a in range(3):
                    field[a, lane] = static[place, interval[index], a] + drive[index, a]
                field[3, lane] = np.sqrt(field[0, lane] ** 2 + field[1, lane] ** 2)
                field[4, lane] = np.sqrt(field[3, lane] ** 2 + field[2, lane] ** 2)
            for at in range(0, state.size, WIDTH):
                history = (4 * load(now, at) - load(before, at)) * (1 / 3)
                store(state, at, history if at >= LANES else filled(1))
            # The first step is a very long one, which ends in equilibrium.
            inertia = np.float32(1.5 / step if index else 1e-12)

            _multiples(field[0], field[1], azimuth)
            _turn(state, pairs, azimuth, forth)
            if planar:
                _permute(state, home, other)
                _relax(other, chain, terms, field[4], inertia, ratios)
                _permute(other, there, state)
            else:
                _multiples(field[2], field[3], polar)
                _permute(state, there, other)
                _turn(other, pairs, polar, forth)
                _permute(other, home, state)
                _relax(state, chain, terms, field[4], inertia, ratios)
                _permute(state, there, other)
                _turn(other, pairs, polar, back)
                _permute(other, home, state)
            _turn(state, pairs, azimuth, back)

            before, now, state = now, state, before
            if index == 0:
                for at in range(0, state.size, WIDTH):
                    store(before, at, load(now, at))
            for lane in range(min(LANES, len(static) - first) if kept[index] >= 0 else 0):
                for a, harmonic in enumerate((3, 1, 2)):
                    moments[first + lane, a, kept[index]] = now[harmonic, lane] / np.sqrt(3)
