"""The noise model, against closed forms."""

import numpy as np
import pytest

from mpirecon.models.noise import NoiseModel


def complex_normal(rng, shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def test_noise_and_error_add_in_squares_and_unused_bins_do_not_count():
    noise = NoiseModel(np.array([3.0, 5.0, np.inf]), np.array([40.0, 120.0, 0.0]), 0.1)
    assert noise.deviation == pytest.approx([5, 13, np.inf])
    assert noise.misfit(np.array([6 + 8j, -26, 1e9])) == pytest.approx(2)
    assert noise.misfit(np.array([6 + 8j, -26, 1e9]), 0.25) == pytest.approx(4)


def test_the_envelope_is_the_signal_without_its_noise_under_any_chain():
    chain = np.geomspace(1, 1e4, 60) * np.exp(1j * np.arange(60))
    measured = np.where(np.arange(60) % 7, 5 * abs(chain), np.inf)
    envelope = NoiseModel.around(13 * chain, measured).envelope
    assert envelope == pytest.approx(np.where(np.isfinite(measured), 12 * abs(chain), 0))


@pytest.mark.parametrize("freedom", [1.0, 0.5])
def test_under_an_even_envelope_the_likeliest_error_is_the_excess_variance(freedom):
    residual = 6 * complex_normal(np.random.default_rng(0), (2, 500))
    noise = NoiseModel(np.full((2, 500), 2.0), np.full((2, 500), 100.0)).fitted(residual, freedom)
    expected = np.sqrt(np.mean(abs(residual) ** 2) / freedom - 4) / 100
    assert noise.error == pytest.approx(expected, rel=0.06)  # half a step between its candidates


@pytest.mark.parametrize("error", [0, 0.003, 0.1])
def test_the_error_that_a_residual_was_drawn_with_is_found(error):
    envelope = np.geomspace(0.1, 2e3, 4000)
    residual = np.hypot(1, error * envelope) * complex_normal(np.random.default_rng(1), (4000,))
    noise = NoiseModel(np.ones(4000), envelope).fitted(residual)
    assert noise.error == pytest.approx(error, rel=0.12, abs=3e-4)
    assert noise.misfit(residual) == pytest.approx(1, abs=0.05)


def test_raising_the_error_lowers_no_row():
    rows = NoiseModel(np.ones(2), np.ones(2), 0.01, np.array([0.01, 0.2])).raised_to(0.05)
    assert (rows.error, rows.row_errors.tolist()) == (0.05, [0.05, 0.2])
