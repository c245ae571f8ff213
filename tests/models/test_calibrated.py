"""Coupled receivers, mirrored tables and the remainder, each against brute force."""

from dataclasses import replace

import numpy as np
import pytest

from mpirecon.calibration.samples.remainder_fit import LOCAL, _regress
from mpirecon.context import Context
from mpirecon.data.tracer_calibration import Remainder
from mpirecon.io.store.cache import DiskCache
from mpirecon.models import mirrors, remainder
from mpirecon.models.choice import particle_model
from mpirecon.models.coupled import CoupledModel
from mpirecon.models.mixture import Fineness, Layout, MixtureModel
from mpirecon.numerics.operator import as_complex
from mpirecon.physics.grid import Grid
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.sequence import ScanSequence
from tests import reference
from tests.adjoint import assert_adjoint
from tests.reference import relative_error

COUPLING = np.array([[1, 0.3], [-0.1, 1]])
GRID = Grid(np.array([40, 40, 1]), np.array([20e-3, 20e-3, 1e-3]), np.zeros(3), (0, 1))


def lissajous(dividers=(102, 96), phase=np.pi / 2):
    samples = np.lcm(*dividers)
    field = reference.drive_field(dividers, phase, samples)
    omega = 2 * np.pi * np.fft.rfftfreq(samples, reference.STEP)[:, None]
    rate = np.fft.irfft(np.fft.rfft(field, axis=0) * 1j * omega, samples, axis=0)
    frequencies = 1 / (reference.STEP * np.array(dividers))
    return ScanSequence(reference.GRADIENT, field[None], rate[None], reference.STEP, frequencies)


@pytest.fixture(scope="module", params=[0, 2e-6], ids=["convolution", "table"])
def coupled(request):
    tracer = Tracer((Species(20e-9, tau=request.param),))
    source = particle_model(lissajous(), (0, 1), tracer, Context())
    return CoupledModel(source, COUPLING), request.param


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_coupled_receivers_have_their_adjoint(coupled, dtype):
    assert_adjoint(coupled[0].operator(GRID, dtype), dtype)


def test_coupled_receivers_mix_the_independent_scanners_channels(coupled):
    (model, tau), point = coupled, np.array([[5.25e-3, -3.25e-3, 0]])  # voxel (30, 13)
    coils = reference.coil_spectrum(point, [1.0], tau=tau)[:2] / reference.SAMPLES
    expected, some = (COUPLING @ coils)[None], model.bins & (np.arange(2) == 1)[:, None]
    for wanted in (model.bins, some):
        assert relative_error(model.point_spectra(point, wanted)[0], expected[wanted]) < 0.02
    image = np.zeros((1, 40, 40))
    image[0, 30, 13] = 1 / (0.5e-3**2 * 1e-3)
    rows = as_complex(model.operator(GRID).forward(image))[0]
    assert relative_error(rows, expected[model.bins]) < 0.04
    assert relative_error(model.columns(GRID, some)[30 * 40 + 13], expected[some]) < 0.04
    assert relative_error(rows, coils[model.bins[0]]) > 0.15


@pytest.mark.parametrize("phase", [np.pi / 2, 0.3])
@pytest.mark.parametrize(
    "species",
    [
        Species(22e-9, relaxation="brown", tau=5e-6),
        Species(20e-9, relaxation="neel", anisotropy=3e3, exponent=1),
        Species(20e-9, relaxation="neel", anisotropy=3e3, easy_axis=(0.6, 0.8, 0)),
    ],
    ids=["brown", "neel", "oblique"],
)
def test_a_mirrored_table_equals_the_simulation_of_every_node(species, phase):
    sequence, tracer = lissajous(phase=phase), Tracer((species,))
    assert mirrors.survey(sequence, 0, (0, 1), 200, 0.2)[1].any()
    layout = Layout(sequence, (0, 1), Fineness(8e-3, 64, 200, 0.2), Context())
    direct = point_spectra(sequence, layout.lattices[0].points(), tracer, (0, 1), layout.bins)
    assert relative_error(layout.values(tracer)[0], direct) < 0.01


def test_the_remainders_errors_are_those_of_fitting_without_each_position():
    rng, variance = np.random.default_rng(0), [0.5, 80]
    fields = rng.uniform(-1, 1, (9, 2))
    kernel, basis = remainder.bumps(fields, fields, 0.4), remainder.cosines(fields)
    carriers, left = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((2, 9, 3), (2, 9)))
    design = np.einsum("rma,mq->rmaq", carriers, basis).reshape(2, 9, -1)
    weights, heights, missed = _regress(np.linalg.eigh(kernel), design, left, np.array(variance))
    for row, features in enumerate(design):
        signal = variance[row] * (LOCAL * kernel + features @ features.conj().T)
        total = signal + np.eye(9)
        mean = signal @ np.linalg.solve(total, left[row])
        assert features @ weights[row] + kernel @ heights[row] == pytest.approx(mean)
        for out in range(9):
            rest = np.arange(9) != out
            pull = np.linalg.solve(total[np.ix_(rest, rest)], left[row, rest])
            assert missed[row, out] == pytest.approx(left[row, out] - signal[out, rest] @ pull)


def test_corrected_tables_come_from_the_cache_without_the_particles_tables(tmp_path):
    """The remainder here is one constant factor, and the second patch is the first one shifted."""
    one = lissajous()
    field = one.field + np.array([[[0, 0, 0]], [[9e-3, 0, 0]]])
    sequence = replace(one, field=field, field_rate=one.field_rate.repeat(2, axis=0))
    bins = np.ones((3, len(one.omega)), bool)
    weights = np.zeros((bins.size, 3 * len(remainder.cosine_orders(2))), complex)
    weights[:, 0] = 0.5j
    no_bump = (np.zeros((1, 2)), np.zeros((1, bins.size)), 1.0, np.zeros(bins.size))
    factor = Remainder(remainder.drive_of(one, 0), bins, weights, *no_bump)
    for is_first in (True, False):
        context = Context(cache=DiskCache(tmp_path))
        layout = Layout(sequence, (0, 1), Fineness(8e-3, 64, 200), context)
        source = MixtureModel(layout, Tracer((Species(20e-9),)))
        tables = remainder.RemainderModel(source, factor).tables
        assert ("tables" in vars(source)) == is_first
        assert tables[0].values is tables[1].values
        assert tables[1].lattice is source.tables[1].lattice
        assert relative_error(tables[1].values, (1 + 0.5j) * source.tables[1].values) < 1e-6
