"""One table, turned for each angle, against following the moment in the scanner's own axes."""

from dataclasses import replace

import numpy as np
import pytest

from mpirecon.context import Context
from mpirecon.models.choice import layout_of, particle_model
from mpirecon.models.line import LineModel
from mpirecon.models.mixture import FINE, MixtureModel
from mpirecon.physics.grid import Grid
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.point_spectra import point_spectra
from tests import line_reference, reference
from tests.adjoint import assert_adjoint
from tests.reference import relative_error

LANGEVIN = Tracer((Species(20e-9),))
ANGLES = np.radians([10, 75, 130, 250])


def line(swing=(12e-3, 0), offsets=((0, 0),), turning_drive=True, axes=(0, 1, 2), angles=ANGLES):
    """`swing` and each of `offsets` are fields across the line and along its pivot, `axes`[2]."""
    dividers, samples = np.array([48, 42]), 336 if all(swing) else 48 if swing[0] else 42
    turns = 2 * np.pi * np.arange(samples)[:, None] / dividers
    gradients, fields, rates = [], [], []
    for offset in offsets:
        for angle in angles:
            frame = np.array([[np.cos(angle), np.sin(angle), 0], [0, 0, 1]])
            driven = frame if turning_drive else np.eye(3)[[0, 2]]
            gradients.append(line_reference.gradient(angle))
            fields.append(swing * np.cos(turns) @ driven + offset @ frame)
            rates.append(-np.sin(turns) * swing * 2 * np.pi / dividers / reference.STEP @ driven)
    order = np.argsort(axes)
    return LineSequence(
        np.array(gradients)[:, None][..., order, :][..., order],
        np.array(fields)[..., order],
        np.array(rates)[..., order],
        reference.STEP,
        1 / (dividers[np.flatnonzero(swing)] * reference.STEP),
    )


SEQUENCES = {
    "plane": line(),
    "volume": line((12e-3, 6e-3)),
    "about x": line((12e-3, 6e-3), axes=(1, 2, 0)),
    "shifted": line(offsets=[(0, 0), (5e-3, 0), (0, 2e-3), (5e-3, 2e-3)]),
    "driven along the pivot": line((0, 6e-3), [(u * 1e-3, 0) for u in range(-6, 7)]),
    "fixed drive": line(turning_drive=False),
    "one angle": line((12e-3, 6e-3), angles=ANGLES[:1]),
}


def small_grid(sequence):
    imaged = np.isin(range(3), sequence.axes)
    box = np.array([[-4e-3, -3e-3, -2e-3], [2e-3, 3.6e-3, 1e-3]]) * imaged
    return Grid.over(box, np.array([1.5e-3, 1.1e-3, 1e-3]), sequence.axes)


@pytest.mark.parametrize("name", SEQUENCES)
def test_the_operator_sums_the_spectra_of_each_voxel(name):
    sequence = SEQUENCES[name]
    model, grid = particle_model(sequence, (0, 1, 2), LANGEVIN, Context()), small_grid(sequence)
    assert isinstance(model, LineModel)
    image = np.zeros(grid.voxels)
    image[[1, -2]] = 1, 2
    steps = [((np.arange(8) + 0.5) / 8 - 0.5) * grid.spacing[a] for a in range(3)]
    parts = np.meshgrid(*(steps[a] if a in grid.axes else [0] for a in range(3)))
    parts = np.stack(parts, axis=-1).reshape(-1, 3)
    spectra = [
        point_spectra(sequence, point + parts, LANGEVIN, (0, 1, 2)).mean(axis=0)
        for point in grid.points()[[1, -2]]
    ]
    expected = (spectra[0] + 2 * spectra[1]) * grid.voxel_volume
    assert relative_error(model.spectrum(image.reshape(grid.shape), grid).ravel(), expected) < 3e-3

    for dtype in (np.float32, np.float64):
        assert_adjoint(model.operator(grid, dtype), dtype)


@pytest.mark.parametrize("name", ["plane", "about x", "shifted", "one angle"])
def test_products_of_profiles_give_what_the_operator_does(name):
    sequence, rng = SEQUENCES[name], np.random.default_rng(0)
    model, grid = particle_model(sequence, (0, 1, 2), LANGEVIN, Context()), small_grid(sequence)
    modes = [rng.random((count, size), np.float32) for count, size in enumerate(grid.size, 2)]
    wanted = model.bins & (rng.random(model.bins.shape) < 0.5)
    image = np.einsum("x,y,z->xyz", modes[0][1], modes[1][0], modes[2][2]).reshape(grid.shape)
    spectra = model.mode_spectra(grid, modes, wanted).reshape(2, 3, 4, -1)
    assert relative_error(spectra[1, 0, 2], model.spectrum(image, grid)[wanted]) < 1e-4


@pytest.mark.parametrize(
    "kind",
    [
        Species(22e-9, relaxation="brown", tau=3e-6),
        Species(20e-9, anisotropy=1200, exponent=2),
        Species(20e-9, relaxation="neel", anisotropy=2500, easy_axis=(2, 1, 1)),
    ],
)
@pytest.mark.slow
def test_any_tracer_at_any_place(kind):
    sequence, tracer = SEQUENCES["plane"], Tracer((kind,))
    points = line_reference.POINTS * [1, 1, 0]
    model = particle_model(sequence, (0, 1), tracer, Context())
    wanted = model.bins & (np.random.default_rng(0).random(model.bins.shape) < 0.7)
    expected = point_spectra(sequence, points, tracer, (0, 1), wanted)
    assert relative_error(model.point_spectra(points, wanted), expected) < 2e-3


def test_all_angles_share_a_table_that_each_sees_turned():
    sequence = SEQUENCES["plane"]
    layout = layout_of(sequence, (0, 1), FINE, Context())
    tables = layout.values(LANGEVIN, by_species=True)
    assert len({id(table) for table in tables.own}) == 1
    wanted = layout.bins & (np.arange(4) == 2)[:, None, None]
    nodes = layout.lattices[2].points() @ layout.views.frames[2]
    assert (
        relative_error(tables[2], point_spectra(sequence, nodes, LANGEVIN, (0, 1), wanted)) < 1e-5
    )


def test_a_line_that_changes_its_gradient_gets_a_table_for_each_patch():
    sequence = line(angles=ANGLES[:2])
    sequence = replace(sequence, gradient=sequence.gradient * np.reshape([1, 0.8], (2, 1, 1, 1)))
    model, points = particle_model(sequence, (0, 1), LANGEVIN, Context()), reference.POINTS
    expected = point_spectra(sequence, points, LANGEVIN, (0, 1), model.bins)
    assert isinstance(model, MixtureModel)
    assert relative_error(model.point_spectra(points, model.bins), expected) < 2e-3
