"""Anisotropy and the Fokker-Planck equations, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import integrate, special

from mpirecon.physics.brown import brown_moments
from mpirecon.physics.neel import neel_moments
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.point_spectra import mean_moment, point_spectra
from tests import reference
from tests.physics.test_physics import paper_sequence

STEPS = 400


def response(moments, direction, omega_tau, bias=(0, 0, 0), amplitude=0.02, **more):
    """The complex susceptibility to a weak sine along `direction`, after settling for 6 cycles."""
    steps = np.arange(-6 * STEPS, STEPS)
    angle = 2 * np.pi * steps / STEPS
    path = (np.array([[bias]], float), amplitude * np.outer(np.sin(angle), direction))
    step, kept = np.pi / STEPS / omega_tau, np.maximum(steps, -1)
    moment = direction @ moments(*path, 0 * steps, step=step, kept=kept, **more)[0]
    return 2j * np.mean(moment * np.exp(-1j * angle[-STEPS:])) / amplitude


@pytest.mark.parametrize("omega_tau", [0.2, 1, 4])
def test_brownian_particles_follow_debye_in_a_weak_field(omega_tau):
    found = response(brown_moments, np.array([0.6, 0, 0.8]), omega_tau)
    assert found == pytest.approx(1 / 3 / (1 + 1j * omega_tau), rel=3e-3)


def test_a_bias_field_hastens_brownian_rotation_as_martsenyuk_found():
    bias, omega_tau = 6.0, 40  # the effective time is exact at high frequencies
    langevin = 1 / np.tanh(bias) - 1 / bias
    across = 2 * langevin / (bias - langevin)
    found = response(brown_moments, np.array([1.0, 0, 0]), omega_tau, (0, bias, 0), 0.2)
    assert found == pytest.approx(langevin / bias / (1 + 1j * omega_tau * across), rel=0.02)


def test_a_high_barrier_slows_neel_relaxation_as_brown_found():
    barrier = 9.0
    slowing = np.sqrt(np.pi) / 2 * barrier**-1.5 * np.exp(barrier)
    slowing *= 1 + 1 / barrier + 7 / 4 / barrier**2 + 9 / 2 / barrier**3
    axis = np.array([0, 0, 1.0])
    shape = {"axis": axis[None, None], "barrier": np.full((1, 1), barrier)}
    found = response(neel_moments, axis, 1 / slowing, bias=(0, 0, 0), **shape)
    assert -found.imag / found.real == pytest.approx(1, rel=0.15)
    root = np.sqrt(barrier)
    mean_square = (root / special.dawsn(root) - 1) / (2 * barrier)
    assert (1 / found).real == pytest.approx(1 / mean_square, rel=0.02)


def test_both_equations_agree_without_a_barrier_in_a_strong_field_along_one_axis():
    axis = np.array([0, 1.0, 0])
    shape = {"axis": axis[None, None], "barrier": np.zeros((1, 1))}
    brown = response(brown_moments, axis, 1.5, amplitude=7)
    assert response(neel_moments, axis, 1.5, amplitude=7, **shape) == pytest.approx(brown, rel=0.02)


@pytest.mark.parametrize("easy_axis", [None, (0.6, 0.0, 0.8)])
def test_anisotropic_equilibrium_is_the_boltzmann_mean_over_the_sphere(easy_axis):
    kind = Species(
        20e-9, anisotropy=4000, exponent=1.0 if easy_axis is None else 0, easy_axis=easy_axis
    )
    point, samples = np.array([7e-3, -4e-3, 1e-3]), [3, 211, 840]
    static = reference.GRADIENT @ point
    axis = np.array(easy_axis) if easy_axis else static / np.linalg.norm(static)
    barrier = 4000 * np.pi / 6 * 20e-9**3 / (1.380649e-23 * 293)
    barrier *= (np.linalg.norm(static) / 12e-3) ** kind.exponent
    directions, weights = integrate.lebedev_rule(77)
    fields = (static + reference.drive_field()[samples]) / reference.H_SAT
    density = weights * np.exp(fields @ directions + barrier * (axis @ directions) ** 2)
    expected = directions @ density.T / density.sum(axis=1)
    found = mean_moment(kind, Material(), paper_sequence(), 0, point[None])[:, 0, samples]
    assert abs(found - expected).max() < 1e-3


@pytest.mark.parametrize(
    "kind", [Species(20e-9, relaxation="brown", tau=1e-10), Species(20e-9, relaxation="neel")]
)
def test_fast_particles_give_the_langevin_signal(kind):
    found = point_spectra(paper_sequence(), reference.POINTS, Tracer((kind,)), (0, 1, 2))
    expected = reference.coil_spectrum().ravel() / reference.SAMPLES
    assert reference.relative_error(reference.AMOUNTS @ found, expected) < 0.01


def test_size_classes_have_the_moments_of_a_log_normal_distribution():
    classes = Species(20e-9).spread(0.2)
    volume = sum(kind.share * kind.diameter**3 for kind in classes)
    assert volume / 20e-9**3 == pytest.approx(np.exp(4.5 * 0.2**2), rel=1e-5)


def test_the_reversal_time_goes_from_the_free_core_s_to_brown_s_for_a_high_barrier():
    free, barrier = Material().neel_time(20e-9), 30.0
    slowing = np.sqrt(np.pi) / 2 * barrier**-1.5 * np.exp(barrier) * (1 + 1 / barrier)
    assert Material().reversal_time(20e-9, 0) / free == pytest.approx(1)
    assert Material().reversal_time(20e-9, barrier) / free == pytest.approx(slowing, rel=1e-3)


@pytest.mark.parametrize("axes", [{"alignment": 0.0}, {"easy_axis": (0.6, 0.8, 0)}])
@pytest.mark.parametrize("anisotropy", [2000, 8000])
def test_the_run_in_forgets_the_starting_state(monkeypatch, axes, anisotropy):
    """To a tenth of the tables' own error, which is about 1e-3."""
    tracer = Tracer((Species(20e-9, relaxation="neel", anisotropy=anisotropy, **axes),))
    found = point_spectra(paper_sequence(), reference.POINTS, tracer, (0, 1))
    monkeypatch.setattr("mpirecon.physics.point_spectra.MEMORY", 1e9)
    settled = point_spectra(paper_sequence(), reference.POINTS, tracer, (0, 1))
    assert reference.relative_error(found, settled) < 1e-4
