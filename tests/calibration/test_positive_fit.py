"""The solvers and the operator behind the non-negative image, against plain formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from mpirecon.calibration.objects.folded_table import FoldedTable
from mpirecon.calibration.objects.positive_fit import PositiveFit
from mpirecon.models.mirrors import MIRRORS, Folding
from mpirecon.numerics.lattice import Lattice
from mpirecon.numerics.operator import as_real
from mpirecon.numerics.quadratic import descend_positive, least_positive
from tests.reference import relative_error

SEEDS = st.integers(0, 10**6)


def problem(seed, count):
    matrix, data = np.split(np.random.default_rng(seed).normal(size=(30, count + 1)), [count], 1)
    return matrix, data[:, 0]


@given(SEEDS, st.integers(1, 12))
def test_the_quadratic_solver_equals_non_negative_least_squares(seed, count):
    matrix, data = problem(seed, count)
    found = least_positive(matrix.T @ matrix, matrix.T @ data)
    assert found == pytest.approx(optimize.nnls(matrix, data)[0], abs=1e-7)


@given(SEEDS, st.integers(1, 12))
def test_a_descent_lowers_the_cost_and_ends_at_the_least_squares_of_what_it_keeps(seed, count):
    matrix, data = problem(seed, count)
    start = np.random.default_rng(seed + 1).normal(size=count).clip(0)
    found = descend_positive(matrix.T @ matrix, matrix.T @ data, start)
    assert (found >= 0).all()
    assert np.linalg.norm(matrix @ found - data) <= np.linalg.norm(matrix @ start - data) + 1e-9
    expected = np.linalg.lstsq(matrix[:, found > 0], data)[0]
    assert found[found > 0] == pytest.approx(expected, abs=1e-6)


@given(SEEDS, st.sampled_from([[], [(1,)], [(0, 1)], [(0,), (1, 2)], [(0,), (1,), (2,)]]))
def test_a_folded_table_acts_as_the_whole_one(seed, used):
    rng, shape, rows = np.random.default_rng(seed), (4, 2, 6), (2, 5)
    whole = rng.normal(size=(*shape, 20)).view(complex)
    signs = np.zeros((len(MIRRORS), 10))
    for axes in used:
        sign = signs[MIRRORS.index(axes)] = rng.choice([-1, 1], 10)
        whole = whole + sign * np.flip(whole, axes)
    whole, folding = whole.reshape(-1, *rows).astype(np.complex64), Folding.of(shape, signs)
    coupling, weights = rng.normal(size=(2, 2)), rng.normal(size=(2, 10)).view(complex)
    table = FoldedTable(folding, whole[folding.nodes[0]], coupling, weights)
    matrix = as_real(coupling @ whole * weights)
    amounts, data = (rng.normal(size=(3, size)).astype(np.float32) for size in matrix.shape)
    assert relative_error(table.forward(amounts), amounts @ matrix) < 1e-5
    assert relative_error(table.adjoint(data), data @ matrix.T) < 1e-5


def test_the_working_set_finds_two_sources_behind_a_gaussian_kernel():
    nodes, flat = np.linspace(-10, 10, 20), np.zeros(1)
    lattice, waves = Lattice((nodes, flat, flat)), np.linspace(0.1, 1.2, 15)

    def spectra(positions):
        return np.exp(1j * np.outer(positions, waves) - waves**2)

    folding = Folding.of(lattice.shape, np.zeros((len(MIRRORS), 15)))
    table = FoldedTable(folding, spectra(nodes)[:, None].astype("c8"), np.eye(1), np.ones((1, 15)))
    fit, data = PositiveFit(lattice, lattice.box), as_real([[100, 200]] @ spectra([-4, 3]))[0]
    image = fit.on_positions(fit(table, data, 0.01)).ravel()
    positions = fit.positions.nodes[0]
    for centre, amount in ((-4, 100), (3, 200)):
        near = abs(positions - centre) < 1
        assert image[near].sum() == pytest.approx(amount, rel=0.02)
        assert np.average(positions[near], weights=image[near]) == pytest.approx(centre, abs=0.05)
