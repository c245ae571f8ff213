import sys
from decimal import Decimal, getcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from mpirecon.physics import debye, field_dependent_debye, langevin
from mpirecon.physics.compiling import compiled
from mpirecon.physics.drive import Drive
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.point_spectra import mean_moment, point_spectra
from mpirecon.physics.sequence import ScanSequence
from mpirecon.simulation import phantoms
from tests import reference
from tests.reference import OMEGA, SAMPLES, STEP, relative_error


def paper_sequence():
    field = reference.drive_field()[None]
    rate = np.fft.irfft(np.fft.rfft(field, axis=1) * 1j * OMEGA[:, None], axis=1)
    return ScanSequence(reference.GRADIENT, field, rate, STEP, 2.5e6 / np.array([102, 96]))


def test_saturation_field_of_the_papers_particles():
    assert langevin.saturation_field(21e-9, 4.74e5, 293) == pytest.approx(1.760e-3, rel=1e-3)


@given(st.floats(-6, 2.5))
def test_langevin_against_fifty_digit_arithmetic(exponent):
    getcontext().prec = 50
    z = Decimal(10.0**exponent)
    exact = float((((2 * z).exp() + 1) / ((2 * z).exp() - 1) - 1 / z) / z)
    squared = np.array([float(z) ** 2])
    assert langevin.langevin_ratio(squared)[0] == pytest.approx(exact, rel=1e-11)
    assert langevin.langevin_ratio(squared.astype("f4"))[0] == pytest.approx(exact, rel=5e-6)


@given(st.tuples(*[st.floats(-20, 20)] * 3))
def test_kernel_is_the_jacobian_of_the_moment(field):
    field, shift = np.array(field)[:, None], 1e-5 * np.eye(3)
    slopes = (langevin.moment(field + shift) - langevin.moment(field - shift)) / 2e-5
    np.testing.assert_allclose(langevin.kernel(field)[..., 0], slopes, atol=1e-7)


def test_relaxation_solves_the_debye_equation():
    tau, omega, times = 5e-6, OMEGA[[40]], np.linspace(2e-4, 3e-4, 50)
    solution = solve_ivp(
        lambda t, s: (np.cos(omega * t) - s) / tau,
        (0, 3e-4),
        [0],
        t_eval=times,
        rtol=1e-9,
        atol=1e-9,
    )
    ours = (debye.relaxation(omega, np.array([tau]))[0] * np.exp(1j * omega * times)).real
    np.testing.assert_allclose(ours, solution.y[0], atol=1e-6)


def test_recurrence_is_the_papers_loop_and_nothing_for_langevin():
    signal, alpha = np.random.default_rng(0).normal(size=SAMPLES), np.exp(-STEP / 5e-6)
    looped = [(signal[n] - alpha * signal[n - 1]) / (1 - alpha) for n in range(SAMPLES)]
    ours = np.fft.irfft(np.fft.rfft(signal) * debye.recurrence(OMEGA, np.array([5e-6, 0]), STEP))
    np.testing.assert_allclose(ours, [looped, signal], atol=1e-10)


@pytest.mark.parametrize("tau", [1e-6, 5e-5])
def test_condition_number_is_that_of_the_papers_matrix(tau):
    alpha, lags = np.exp(-STEP / tau), np.subtract.outer(range(300), range(300))
    matrix = (1 - alpha) * np.tril(alpha ** abs(lags))
    ours = debye.condition_number(np.array([tau]), STEP, 300)[0]
    assert ours == pytest.approx(np.linalg.cond(matrix, np.inf))


def test_triangle_and_several_tones():
    frequency, triangle = np.array([[1.0, 3], [2, 0], [0, 0]]), np.zeros((3, 2), bool)
    triangle[1] = True
    strength, times = np.array([[[1.0, 0.5], [2, 0], [0, 0]]]), np.arange(4000) / 4000
    field, rate = Drive(frequency, triangle, strength, np.zeros((1, 3, 2))).sample(times)
    np.testing.assert_allclose(
        field[0, :, 0], np.sin(2 * np.pi * times) + np.sin(6 * np.pi * times) / 2, atol=1e-12
    )
    np.testing.assert_allclose(field[0, [0, 250, 500, 1000, 1500], 1], [0, 1, 2, 0, -2], atol=1e-6)
    np.testing.assert_allclose(np.gradient(field[0], times, axis=0)[1:-1], rate[0, 1:-1], atol=1e-3)


def test_the_field_vanishes_at_the_field_free_point():
    sequence = paper_sequence()
    np.testing.assert_allclose(
        sequence.positions @ sequence.gradient.T + sequence.field, 0, atol=1e-15
    )
    assert sequence.axes == sequence.drive_axes == (0, 1)


def test_point_spectra_match_the_brute_force_sum():
    ours = point_spectra(paper_sequence(), reference.POINTS, Tracer((Species(20e-9),)), (0, 1, 2))
    assert (
        relative_error(reference.AMOUNTS @ ours, reference.coil_spectrum().ravel() / SAMPLES) < 1e-4
    )


@pytest.mark.parametrize("relaxation_field", [1e3, 4e-3])
def test_field_dependent_relaxation_against_an_ode_solver(relaxation_field):
    point, tau = reference.POINTS[:1], 3e-6

    def slope(t, moment):
        drive = 12e-3 * np.array(
            [[np.cos(2 * np.pi * t / STEP / 102), np.cos(2 * np.pi * t / STEP / 96), 0]]
        )
        strength = np.linalg.norm(reference.GRADIENT @ point[0] + drive)
        return (
            (reference.total_moment(point, [1], drive)[0] - moment)
            * np.hypot(1, strength / relaxation_field)
            / tau
        )

    times = np.arange(300) * STEP
    expected = solve_ivp(
        slope, (-6e-5, times[-1]), np.zeros(3), t_eval=times, rtol=1e-7, atol=1e-8
    ).y
    ours = field_dependent_debye.field_dependent_debye_moment(
        paper_sequence(), point, np.ones(1), reference.H_SAT, np.full(3, tau), relaxation_field
    )
    assert relative_error(np.fft.irfft(ours[0], norm="forward")[:, :300], expected) < 5e-3
    kind = Species(20e-9, relaxation="field-dependent", tau=tau, relaxation_field=relaxation_field)
    as_kind = mean_moment(kind, Material(), paper_sequence(), 0, point)[:, 0, :300]
    assert relative_error(as_kind, expected) < 5e-3


def test_the_glyph_f_has_its_stem_left_and_its_bar_on_top():
    f = phantoms.built_in("glyph", np.array([40, 40, 1]), "F")[:, :, 0]
    assert f.sum(axis=1).argmax() < 20 < 28 < f.sum(axis=0).argmax()


@given(st.tuples(*[st.integers(1, 9)] * 3), st.tuples(*[st.integers(1, 9)] * 3))
def test_stretching_keeps_the_amount(before, after):
    values = np.random.default_rng(0).random(before)
    assert phantoms.stretched(values, np.array(after)).mean() == pytest.approx(values.mean())


def test_a_numba_without_the_private_parts_of_its_cache_still_compiles(monkeypatch):
    monkeypatch.delitem(sys.modules, "mpirecon.physics.kernel_cache", raising=False)
    monkeypatch.delattr("numba.core.caching.CompileResultCacheImpl")
    double = compiled()(lambda x: 2 * x)
    assert (double(2), double.stats.cache_path) == (4, None)
