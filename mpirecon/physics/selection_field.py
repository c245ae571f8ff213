"""A selection field that was measured with a probe, as an expansion in solid harmonics.

Without currents inside the bore, each component of the field solves Laplace's equation. It is
thus a sum of harmonic polynomials, of which those up to degree L number (L + 1)².
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from mpirecon.arrays import Array

HIGHEST_DEGREE = 4  # what the usual spherical 8-design of 36 points determines
LOWEST_DEGREE = 3  # a symmetric magnet first departs from its gradient in this degree
MIN_READINGS = (LOWEST_DEGREE + 1) ** 2 + 4  # a few to spare, so that a wrong reading shows
MAX_CONDITION = 300.0  # of the fit: beyond it, the probe's errors swamp the higher degrees
REACH = 1.3  # probe radii up to which the polynomials are extrapolated; further out they run away
NEWTON_STEPS = 12  # a fixed number, ample for a field that is nearly linear
EXPONENTS = np.array(
    [
        powers
        for powers in product(range(HIGHEST_DEGREE + 1), repeat=3)
        if sum(powers) <= HIGHEST_DEGREE
    ]
)


@dataclass(frozen=True, eq=False)
class SelectionField:
    """B(v) = linear @ v + the polynomial's departure from that, which is 0 at v = 0.

    As fitted, v is the position in m from the field's zero. `coefficients` (35, 3), in T, multiply
    the monomials EXPONENTS of s = to_sphere @ v − centre, which is at most 1 among the readings.
    """

    linear: Array
    coefficients: Array
    to_sphere: Array
    centre: Array

    def at(self, points: Array) -> Array:
        """Evaluate the field (N, 3) T at `points` (N, 3). Beyond REACH it continues linearly."""
        scaled = points @ self.to_sphere.T - self.centre
        scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True) / REACH, 1)
        inside = (scaled + self.centre) @ np.linalg.inv(self.to_sphere).T
        return _monomials(scaled) @ self.coefficients + (points - inside) @ self.linear.T

    def positions_of(self, fields: Array) -> Array:
        """Find the points (N, 3) that have the `fields` (N, 3) T, by the chord method."""
        inverse = np.linalg.inv(self.linear).T
        points = fields @ inverse
        for _ in range(NEWTON_STEPS):
            points = points + (fields - self.at(points)) @ inverse
        return points

    def shifts(self, points: Array) -> Array:
        """The field-free point's displacement (N, 3) m from its linear positions `points`."""
        return self.positions_of(points @ self.linear.T) - points

    def radii(self, points: Array) -> Array:
        """The distances (N,) of `points` from the probe's centre, in units of its radius."""
        return np.linalg.norm(points @ self.to_sphere.T - self.centre, axis=1)

    def mapped(self, outer: Array, inner: Array) -> "SelectionField":
        """v ↦ outer @ B(inner @ v), for two matrices (3, 3)."""
        return replace(
            self,
            linear=outer @ self.linear @ inner,
            coefficients=self.coefficients @ outer.T,
            to_sphere=self.to_sphere @ inner,
        )

    def identity(self) -> tuple[Array, ...]:
        """Return the values that define the field, for cache keys."""
        return self.linear, self.coefficients, self.to_sphere, self.centre


@dataclass(frozen=True, eq=False)
class FieldFit:
    """A selection field fitted to N probe readings.

    zero: (3,) m, where the field vanishes, in the probe's coordinates. radius: m, of the readings.
    residuals: (N,) T, the distance of each reading from the fit. strength: T, of the median
    reading. turn: degrees, of the probe's sensors against its positions; `field` is turned back.
    """

    field: SelectionField
    degree: int
    zero: Array
    radius: float
    residuals: Array
    strength: float
    turn: float


def fit_field(positions: Array, fields: Array) -> FieldFit:
    """Fit solid harmonics to `fields` (N, 3) T at `positions` (N, 3) m by least squares.

    The degree is the highest that the readings determine. A ValueError says why there is none.
    """
    if (count := len(np.unique(positions, axis=0))) < MIN_READINGS:
        raise ValueError(
            f"{count} different positions are too few to describe a field; measure at "
            f"{MIN_READINGS} or more, best at 36 on a sphere around the field of view"
        )
    middle = positions.mean(axis=0)
    radius = float(np.linalg.norm(positions - middle, axis=1).max())
    monomials = _monomials((positions - middle) / radius)
    for degree in range(HIGHEST_DEGREE, LOWEST_DEGREE - 1, -1):
        design = monomials @ _harmonics(degree)
        if count >= design.shape[1] + 4 and np.linalg.cond(design) < MAX_CONDITION:
            break
    else:
        raise ValueError(
            "the positions lie too nearly in a plane, or on too few lines, to describe a field; "
            "spread them over a sphere or a box around the field of view"
        )
    coefficients = _harmonics(degree) @ np.linalg.lstsq(design, fields)[0]
    zero, slope = _zero(coefficients)
    field = SelectionField(slope / radius, coefficients, np.eye(3) / radius, -zero)
    residuals = np.linalg.norm(monomials @ coefficients - fields, axis=1)
    strength = float(np.median(np.linalg.norm(fields, axis=1)))
    turn = _turn_of(slope)
    angle = math.degrees(math.acos(np.clip((np.trace(turn) - 1) / 2, -1, 1)))
    field = field.mapped(turn.T, np.eye(3))
    return FieldFit(field, degree, middle + zero * radius, radius, residuals, strength, angle)


def _turn_of(gradient: Array) -> Array:
    """Find the smallest rotation R for which `gradient` is R times a symmetric matrix, (3, 3).

    A static field has no curl, so its gradient is symmetric unless the sensors were turned.
    """
    left, _, right = np.linalg.svd(gradient)
    return left * np.copysign(1, (left * right.T).sum(axis=0)) @ right


def _zero(coefficients: Array) -> tuple[Array, Array]:
    """Find the polynomials' zero (3,) and their Jacobian (3, 3) there, by Newton's method."""
    point, steps = np.zeros(3), 1e-5 * np.eye(3)
    for _ in range(NEWTON_STEPS):
        slope = ((_monomials(point + steps) - _monomials(point - steps)) @ coefficients).T / 2e-5
        strengths = np.linalg.svdvals(slope)
        if strengths[2] <= 0.02 * strengths[0] or np.linalg.norm(point) > 1:
            raise ValueError(
                "the field has no field-free point among the positions; measure the selection "
                "field alone, around its zero, and check the order of the columns"
            )
        point = point - np.linalg.solve(slope, (_monomials(point[None]) @ coefficients)[0])
    return point, slope


def _monomials(points: Array) -> Array:
    """The monomials up to HIGHEST_DEGREE at the points, (N, 35)."""
    x, y, z = (np.vander(along, HIGHEST_DEGREE + 1, increasing=True) for along in points.T)
    return x[:, EXPONENTS[:, 0]] * y[:, EXPONENTS[:, 1]] * z[:, EXPONENTS[:, 2]]


@cache
def _harmonics(degree: int) -> Array:
    """The monomials' coefficients (35, (degree + 1)²) in a basis of the harmonic polynomials."""
    laplacian = np.zeros((len(EXPONENTS), len(EXPONENTS)))
    for axis in range(3):
        lowered = (EXPONENTS[:, None] == EXPONENTS - 2 * np.eye(3, dtype=int)[axis]).all(axis=2)
        laplacian += lowered * EXPONENTS[:, axis] * (EXPONENTS[:, axis] - 1)
    too_high = np.eye(len(EXPONENTS))[EXPONENTS.sum(axis=1) > degree]
    from scipy import linalg  # slow to import, and `inspect` gets by without

    return linalg.null_space(np.vstack([laplacian, too_high]))
