"""Distributed easy axes, against sums over spheres, closed forms and the full dynamics."""

import numpy as np
import pytest
from scipy import integrate, special

from mpirecon.physics import easy_axes
from mpirecon.physics.easy_axes import distributed_moments
from mpirecon.physics.neel import neel_moments
from tests.fokker_planck import Sphere
from tests.physics.test_particle_dynamics import response
from tests.reference import relative_error

STEPS = 64
ANGLES = 2 * np.pi * np.arange(-STEPS, STEPS) / STEPS
KEPT = np.maximum(np.arange(-STEPS, STEPS), -1)
DRIVE = np.stack([6 * np.cos(ANGLES), 4 * np.cos(ANGLES + 0.5), 0 * ANGLES], axis=1)
STATIC = np.array([1.5, -0.5, 0.7])
STEP = 40.0  # in 2τ: 25 kHz, for a core of 19 nm


def distributed(static, barrier, alignment, step):
    path = (static[None, None], DRIVE, 0 * KEPT)
    return distributed_moments(*path, barrier, alignment, step, KEPT)[0].T


def harmonics(moments):
    """Those of the signal that a scanner records."""
    return (np.fft.rfft(moments, axis=0) * np.arange(STEPS // 2 + 1)[:, None])[2:12]


@pytest.mark.parametrize("height", [0, 1])
@pytest.mark.parametrize(
    ("barrier", "alignment", "error"), [(0, 1, 5e-4), (3, 0, 5e-4), (6, 1, 4e-3), (6, 2.5, 8e-3)]
)
def test_equilibrium_is_a_double_sum_over_axes_and_directions(barrier, alignment, error, height):
    static = STATIC * [1, 1, height]
    (axes, areas), (directions, weights) = integrate.lebedev_rule(41), integrate.lebedev_rule(59)
    by_field = weights * np.exp((static + DRIVE[STEPS:]) @ directions)
    by_axis = np.exp(barrier * (directions.T @ axes) ** 2)
    partition = by_field @ by_axis
    means = (by_field * directions[:, None]) @ by_axis / partition
    shares = areas * np.exp(alignment * np.log(partition).mean(axis=0))
    expected = (means @ shares).T / shares.sum()
    assert abs(distributed(static, barrier, alignment, 1e14) - expected).max() < error


@pytest.mark.parametrize("alignment", [0, 5])
def test_the_axes_spared_at_a_low_barrier_are_not_missed(monkeypatch, alignment):
    """The bound is the full rule's own error at the barriers of common tracers."""
    found = harmonics(distributed(STATIC, easy_axes.LOW_BARRIER, alignment, STEP))
    monkeypatch.setattr(easy_axes, "LOW_ORDER", 35)
    exact = harmonics(distributed(STATIC, easy_axes.LOW_BARRIER, alignment, STEP))
    assert 0 < relative_error(found, exact) < 4e-3


def test_frozen_axes_have_the_susceptibility_of_shliomis_and_stepanov():
    """A third of the mean square along the axis relaxes in Brown's time, and the rest at once."""
    barrier = 9.0
    slowing = np.sqrt(np.pi) / 2 * barrier**-1.5 * np.exp(barrier)
    slowing *= 1 + 1 / barrier + 7 / 4 / barrier**2 + 9 / 2 / barrier**3
    along = (np.sqrt(barrier) / special.dawsn(np.sqrt(barrier)) - 1) / (2 * barrier)
    direction = np.array([0.48, 0.6, 0.64])
    found = response(distributed_moments, direction, 1 / slowing, barrier=barrier, alignment=0)
    assert found == pytest.approx((along / (1 + 1j) + 1 - along) / 3, rel=0.04)


def test_the_dynamics_are_near_those_on_the_whole_sphere(monkeypatch):
    """The bounds are the approximations' errors. Leaving relaxation out would be far worse."""
    monkeypatch.setattr(easy_axes, "ORDER", 5)
    barrier, (axes, areas) = 6.0, easy_axes.half_sphere(5)
    shares = areas / areas.sum()

    def whole(damping):
        sphere = Sphere(13, damping)
        each = [sphere.moments(STATIC + DRIVE, axis, barrier, STEP)[STEPS:] for axis in axes.T]
        return harmonics(np.tensordot(shares, each, 1))

    without_precession, with_precession = whole(np.inf), whole(0.1)
    path = (np.tile(STATIC, (len(areas), 1, 1)), DRIVE, 0 * KEPT)
    each = neel_moments(*path, axes.T[:, None], np.full((len(areas), 1), barrier), STEP, KEPT)
    assert relative_error(harmonics(np.tensordot(shares, each, 1).T), without_precession) < 0.005
    found, at_once = (harmonics(distributed(STATIC, barrier, 0, step)) for step in (STEP, 1e14))
    assert relative_error(found, without_precession) < 0.015
    assert relative_error(found, with_precession) < 0.06
    assert relative_error(at_once, without_precession) > 0.1


def test_places_and_intervals_do_not_affect_each_other():
    """Eleven places leave lanes unused, and the static field may hold part of the drive."""
    rng = np.random.default_rng(0)
    static, axis = rng.normal(size=(2, 11, 1, 3))
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    kernels = [
        lambda path, rows: distributed_moments(*path, 5.0, 1.0, STEP, KEPT),
        lambda path, rows: neel_moments(*path, axis[rows], 0 * axis[rows, :, 0] + 5, STEP, KEPT),
    ]
    for kernel in kernels:
        together = kernel((static, DRIVE, 0 * KEPT), slice(None))
        for rows in ([0], [7], [10]):
            alone = kernel((static[rows] + DRIVE / 4, DRIVE * 3 / 4, np.arange(2 * STEPS)), rows)
            assert abs(alone - together[rows]).max() < 1e-3
