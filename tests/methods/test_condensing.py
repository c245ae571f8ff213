"""Volumes through the condensed model, against point sums and the operator that it stands for."""

import numpy as np
import pytest

from mpirecon.context import Context
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.langevin import LangevinModel
from mpirecon.models.mixture import Fineness, Layout, MixtureModel
from mpirecon.models.model import Model
from mpirecon.models.stack import TracerStack
from mpirecon.numerics import condensing, threads
from mpirecon.numerics.data_steps import DirectSolver
from mpirecon.numerics.operator import Kronecker, Matrix, as_real
from mpirecon.physics.grid import Grid
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.sequence import ScanSequence
from tests import reference
from tests.reference import relative_error

DIVIDERS, SAMPLES = (56, 64, 72), 4032
GRID = Grid(np.array([5, 4, 3]), np.array([0.026, 0.02, 0.011]), np.array([1e-3, 0, 0]), (0, 1, 2))
TRACER = Tracer((Species(20e-9),))


def sequence_of(*fields, gradient=reference.GRADIENT):
    frequencies = 1 / (np.array(DIVIDERS) * reference.STEP)
    return ScanSequence(
        gradient, np.array(fields), 0 * np.array(fields), reference.STEP, frequencies
    )


def low_bins(model):
    return model.bins & (np.arange(model.bins.shape[2]) < 900)


@pytest.mark.parametrize("dividers", [DIVIDERS, DIVIDERS[:2], DIVIDERS[:1]])
def test_mixing_products_give_the_spectra_of_points(dividers):
    field = reference.drive_field(dividers, np.array([0.3, 1.9, 4])[: len(dividers)], SAMPLES)
    fields = field, field + np.array([4e-3, -2e-3, 1e-3])
    model = LangevinModel(sequence_of(*fields), (0, 1, 2), TRACER)
    wanted = low_bins(model)
    expected = [
        np.array([reference.coil_spectrum([point], [1], field) for field in fields])[wanted]
        for point in GRID.points()
    ]
    assert model.is_separable
    assert relative_error(model.columns(GRID, wanted) * SAMPLES, np.array(expected)) < 2e-4


def test_a_second_tone_or_a_skew_gradient_is_not_separable():
    field = reference.drive_field(DIVIDERS, samples=SAMPLES)
    skew = sequence_of(field, gradient=reference.GRADIENT + 0.05)
    for sequence in (sequence_of(field + 0.01 * field[:, ::-1]), skew):
        assert not LangevinModel(sequence, (0, 1, 2), TRACER).is_separable


@pytest.mark.parametrize("kind", ["langevin", "table", "stack"])
def test_mode_spectra_are_what_the_operator_makes_of_the_modes(kind):
    field, rng = reference.drive_field(DIVIDERS, samples=SAMPLES), np.random.default_rng(0)
    sequence = sequence_of(field, field + np.array([5e-3, 0, 0]))
    model = FilteredModel(LangevinModel(sequence, (0, 2), TRACER), 1 / (1 + 2e-6j * sequence.omega))
    if kind != "langevin":
        table = MixtureModel(Layout(sequence, (0, 2), Fineness(6e-3, 500, 80), Context()), TRACER)
        model = table if kind == "table" else TracerStack([model, table], ("a", "b"))
    modes = [rng.normal(size=(2, size)).astype(np.float32) for size in GRID.size]
    wanted = low_bins(model) & (rng.random(model.bins.shape) < 0.5)
    through_operator = Model.mode_spectra(model, GRID, modes, wanted)
    assert relative_error(model.mode_spectra(GRID, modes, wanted), through_operator) < 2e-3


def test_a_condensed_step_is_the_least_squares_solution():
    rng, shape, nu = np.random.default_rng(0), (11, 10, 9), 1e-4
    places = np.indices(shape).reshape(3, -1).T / np.array(shape)
    centres = rng.random((400, 3))
    columns = np.exp(-8 * ((places[:, None] - centres) ** 2).sum(axis=2)).astype(np.float32) / 100
    operator = Matrix(columns) @ Kronecker([np.eye(n, dtype=np.float32) for n in shape], shape)
    modes, _ = condensing.axis_modes(operator, np.ones(400, bool), shape, 0.003 * nu)
    space = Kronecker(modes, shape)
    reduced = space.forward(columns.T.reshape(-1, *shape)).T
    factors = condensing.pivoted_factors(reduced, 1e-4 * nu, 400, 2)
    solver = DirectSolver.of(factors, shape, np.float32, 2, space)
    prior = rng.normal(size=(1, *shape))
    data = rng.random((1, len(places))) @ columns + nu**0.5 * rng.normal(size=400)
    exact = columns.astype(float)
    expected = np.linalg.solve(
        exact @ exact.T + nu * np.eye(len(places)), exact @ data[0] + nu * prior.ravel()
    )
    assert space.rows < len(places) / 2
    assert relative_error(solver.bind(data)(prior, np.array([nu])).ravel(), expected) < 0.02


def test_threaded_products_do_not_depend_on_the_threads():
    rows = as_real(np.random.default_rng(0).normal(size=(900, 20)) + 0j)
    for count in (1, 3):
        np.testing.assert_allclose(threads.gram(rows, count), rows @ rows.T, atol=1e-12)
    assert np.array_equal(threads.gram(rows, 1), threads.gram(rows, 3))
    assert np.array_equal(threads.product(rows, rows.T, 1), threads.product(rows, rows.T, 3))
