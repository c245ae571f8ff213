"""Amounts in weak frames and in every preset, on scans from the independent scanner."""

import numpy as np
import pytest

import mpirecon
from mpirecon.methods.amounts import MOST_TEMPLATES, LinearAmounts, templates_of
from mpirecon.numerics.data_steps import DirectSolver, DualSolver
from mpirecon.numerics.operator import Kronecker, Matrix
from tests import reference
from tests.conftest import KNOWN
from tests.reference import relative_error, scan_values, write

EACH = KNOWN | {"preprocess.frames_per_image": 1, "preprocess.polarity": 1}
PRESETS = [None, "fast", "realtime"]
VOXEL = 0.48e-3**2 * 1e-3
DISC = np.array([[x, y, 0] for x in range(-2, 3) for y in range(-2, 3)]) * 0.5e-3
FIRST, SECOND = (
    reference.coil_spectrum(DISC + point, np.full(len(DISC), 1 / len(DISC)), tau=2e-6)
    for point in reference.POINTS
)
DECAY = 0.5 ** np.linspace(0, 4, 48)
RIGHT = np.subtract.outer(np.arange(50), np.arange(50))[..., None] > 0  # holds the first dot


def series_of(path, first, second, config, snr):
    spectra = (first[:, None, None] * FIRST + second[:, None, None] * SECOND)[:, None]
    scan = write(path / "scan.mdf", scan_values(spectra, len(first), empty=100, snr=snr))
    return mpirecon.reconstruct(scan, config=config, parameters=EACH)


@pytest.mark.parametrize("config", PRESETS)
@pytest.mark.slow
def test_a_wash_out_is_followed_down_to_a_sixteenth(tmp_path, config):
    series = series_of(tmp_path, DECAY, 0 * DECAY, config, snr=4)
    totals, stated = series.data.sum(axis=(1, 2, 3)) * VOXEL, series.measure()["total_sd"] * 1e-3
    assert totals[:12].mean() == pytest.approx(DECAY[:12].mean(), rel=0.05)
    assert totals[-16:].mean() == pytest.approx(DECAY[-16:].mean(), rel=0.15)
    assert np.mean(abs(totals - DECAY) < 2 * stated) > 0.85
    assert stated < 0.06
    assert config == "realtime" or series.data.min() >= 0


@pytest.mark.parametrize("config", PRESETS)
@pytest.mark.slow
def test_two_weak_regions_keep_their_own_curves(tmp_path, config):
    series = series_of(tmp_path, DECAY, np.full(len(DECAY), 0.2), config, snr=4)
    first, second = ((series.data * side).sum(axis=(1, 2, 3)) * VOXEL for side in (RIGHT, ~RIGHT))
    assert first[-16:].mean() == pytest.approx(DECAY[-16:].mean(), rel=0.2)
    assert second[-16:].mean() == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize("config", PRESETS)
@pytest.mark.slow
def test_a_lone_sample_reads_as_its_amount(tmp_path, config):
    image = series_of(tmp_path, np.ones(1), np.zeros(1), config, snr=6)
    assert image.data.sum() * VOXEL == pytest.approx(1, rel=0.06)


def blurring(exact):
    """A solver for two tracers on 20 × 6 voxels, and its matrix (voxels, rows)."""
    rng, shape = np.random.default_rng(0), (2, 20, 6)
    places = np.indices(shape).reshape(3, -1).T / np.array([1, 20, 6])
    columns = np.exp(-20 * ((places[:, None] - rng.random((150, 3))) ** 2).sum(axis=2))
    if exact:
        return DirectSolver.of(np.eye(len(places)), columns, shape, 1e-12, np.float64), columns
    operator = Matrix(columns) @ Kronecker([np.eye(n) for n in shape], shape)
    return DualSolver(operator, 1e-8, 2000), columns


@pytest.mark.parametrize("exact", [True, False])
def test_solvers_apply_and_weigh_like_their_matrix(exact):
    solver, columns = blurring(exact)
    images = np.random.default_rng(1).random((3, *solver.shape))
    rows = images.reshape(3, -1) @ columns
    weighed = np.linalg.solve(columns.T @ columns + 0.1 * np.eye(150), rows.T).T
    assert relative_error(solver.forward(images), rows) < 1e-5
    assert relative_error(solver.solve_dual(rows, 0.1), weighed) < 1e-3


@pytest.mark.parametrize("exact", [True, False])
def test_the_linear_map_counts_each_tracer_in_full_where_tikhonov_does_not(exact):
    solver, columns = blurring(exact)
    envelope = np.zeros(solver.shape)
    envelope[0, 3:6, 1:3], envelope[1, 12:16, 3:5] = 30, 20
    windows = np.multiply.outer(np.eye(2), np.ones((20, 6)))
    noise = np.random.default_rng(1).normal(size=(8, 150))
    amounts = LinearAmounts(solver, 3.0, envelope, windows, np.array([5, 3]), noise)
    truth = envelope * np.array([0.1, 0.5])[:, None, None]
    rows, totals = truth.reshape(1, -1) @ columns, truth.sum(axis=(1, 2))
    tikhonov = solver.bind(rows)(0 * truth[None], np.array([3.0]))[0]
    to_weights, shapes = amounts.correction()
    corrected = tikhonov + (rows @ to_weights.T @ shapes).reshape(solver.shape)
    assert abs(tikhonov.sum(axis=(1, 2)) / totals - 1).max() > 0.08
    np.testing.assert_allclose(amounts.totals(rows)[0], totals, rtol=0.03)
    np.testing.assert_allclose(corrected.sum(axis=(1, 2)), amounts.totals(rows)[0], rtol=1e-3)
    elsewhere = np.roll(envelope, 8, axis=1).reshape(1, -1) @ columns
    assert amounts.from_templates(np.vstack([rows, elsewhere]))[0].tolist() == [True, False]


@pytest.mark.parametrize("shape", [(40,), (30, 17), (2, 30, 17), (20, 20, 9)])
def test_templates_add_up_to_their_envelope(shape):
    envelope = 1 + np.random.default_rng(0).random(shape)
    templates = templates_of(envelope, np.full(len(shape) - (shape[0] == 2), 2.0))
    assert 1 < len(templates) <= MOST_TEMPLATES
    np.testing.assert_allclose(templates.sum(axis=0), envelope, rtol=1e-5)
