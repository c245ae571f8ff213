"""Mixtures and measured matrices, against the independent scanner."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpirecon
from mpirecon.context import Context
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.mixture import Fineness, Layout, MixtureModel
from mpirecon.models.stack import TracerStack
from mpirecon.numerics.lattice import Lattice
from mpirecon.physics.grid import Grid
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.sequence import ScanSequence
from tests import reference, two_sizes
from tests.adjoint import assert_adjoint

TRACER = Tracer(tuple(Species(size, share, tau=tau) for share, size, tau in two_sizes.KINDS))
GRID = Grid(np.array([14, 12, 1]), np.array([28e-3, 24e-3, 1e-3]), np.array([2e-3, 0, 0]), (0, 1))
LETTER = two_sizes.letter()


def mixture(offsets, by_species=False):
    fields = reference.drive_field(phase=0.7) + np.array(offsets)[:, None]
    frequencies = 2.5e6 / np.array([102, 96])
    sequence = ScanSequence(reference.GRADIENT, fields, 0 * fields, reference.STEP, frequencies)
    layout = Layout(sequence, (0, 1), Fineness(1.2e-3, 1500, 300), Context())
    return MixtureModel(layout, TRACER, by_species)


@pytest.fixture(scope="module")
def patches():
    return mixture([[0, 0, 0], [9e-3, -4e-3, 0]])


@pytest.fixture(scope="module")
def matrix(tmp_path_factory):
    return two_sizes.write_matrix(tmp_path_factory.mktemp("matrix") / "robot.mdf")


def test_shifted_patches_share_a_table_that_gives_the_brute_force_sum(patches):
    points, amounts = np.vstack([reference.POINTS, [21e-3, 2e-3, 0]]), np.array([1, 0.4, 2])
    fields = patches.sequence.field
    expected = np.array([two_sizes.spectrum(points, amounts, field=own)[:2] for own in fields])
    found = amounts @ patches.point_spectra(points, patches.bins)
    assert reference.relative_error(found, expected[patches.bins] / reference.SAMPLES) < 2e-3
    assert patches.tables[0].values is patches.tables[1].values


def test_a_voxel_gives_the_mean_over_its_extent(patches):
    image = np.zeros(GRID.shape)
    image[9, 3] = 1 / GRID.voxel_volume
    centre = np.array([GRID.coordinates(0)[9], GRID.coordinates(1)[3], 0])
    source = two_sizes.box(centre, (2e-3, 2e-3, 0), (10, 10, 1))
    expected = two_sizes.spectrum(*source, field=patches.sequence.field[0])[:2] / reference.SAMPLES
    found = patches.spectrum(image, GRID)[0]
    assert reference.relative_error(found, expected * patches.bins[0]) < 3e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_adjoints(patches, dtype):
    delayed = FilteredModel(patches, two_sizes.CHAIN[:2])
    assert_adjoint(patches.operator(GRID, dtype), dtype)
    assert_adjoint(TracerStack([patches, delayed], ("a", "b")).operator(GRID, dtype), dtype)


def test_the_lattice_as_its_own_basis_factorises_the_operator():
    model = mixture([[0, 0, 0]], by_species=True)
    factors, image = model.factors(GRID, Context()), np.random.default_rng(0).random(GRID.shape)
    found = image.ravel() @ factors.basis.T @ factors.response
    assert reference.relative_error(found, model.operator(GRID).forward(image[None])[0]) < 1e-4


@given(st.floats(0, 0.4), st.floats(0, 6), st.floats(0, 2))
def test_a_lattice_undoes_the_blur_of_a_sample(wavenumber, phase, extent):
    nodes, places = np.arange(-20.0, 21), np.linspace(-5, 5, 23)
    lattice = Lattice((nodes, np.zeros(1), np.zeros(1)), (extent, 0, 0))
    measured = np.cos(wavenumber * nodes + phase) * np.sinc(wavenumber * extent / 2 / np.pi)
    expected = np.cos(wavenumber * places + phase)
    assert lattice.along(0, places) @ measured == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
def test_a_system_matrix_gives_a_finer_image_than_kaczmarz_and_the_same_amount(matrix, tmp_path):
    scan = two_sizes.write(tmp_path / "scan.mdf", LETTER)
    parameters = {"particles.system_matrix": matrix}
    ours = mpirecon.reconstruct(scan, parameters=parameters)
    theirs = mpirecon.reconstruct(scan, config="kaczmarz-weighted", parameters=parameters)
    assert (ours.data.shape, theirs.data.shape) == ((1, 50, 50, 1), (1, 14, 14, 1))
    assert (ours.verdict, ours.unit, ours.tracers) == (
        "good",
        "calibration samples/m^3",
        ("robot",),
    )
    assert two_sizes.likeness(ours, LETTER) > 0.92
    assert two_sizes.likeness(theirs, LETTER) > 0.9
    assert two_sizes.amount(ours) == pytest.approx(2, rel=0.03)
    assert two_sizes.amount(theirs) == pytest.approx(2, rel=0.25)  # its clipping leaves a haze


@pytest.mark.slow
def test_one_calibration_serves_a_shifted_patch_and_a_series(matrix, tmp_path):
    shift, offset = np.array([20e-3, 0, 0]), np.array([20e-3, 0, 0])
    source = LETTER[0] + shift, LETTER[1]
    changes = {"acquisition/offsetField": offset[None, None]}
    field = reference.drive_field() + offset
    scan = two_sizes.write(tmp_path / "scan.mdf", source, changes=changes, field=field)
    parameters = {"particles.system_matrix": matrix, "preprocess.frames_per_image": 1}
    result = mpirecon.reconstruct(scan, parameters=parameters | {"deconvolve.denoiser": "tv"})
    assert len(result.data) == 3
    assert two_sizes.likeness(result, source) > 0.88


@pytest.mark.slow
def test_a_calibration_is_not_taken_for_a_scan(cli, refused, matrix):
    assert "--system-matrix" in refused("run", matrix, "-o", "image.mdf")
    Path("study").mkdir()
    Path("study/matrix.mdf").write_bytes(matrix.read_bytes())
    two_sizes.write("study/scan.mdf", LETTER)
    assert cli("batch", "study", "-o", "out", "--system-matrix", "study/matrix.mdf").status == 0
    assert [path.name for path in Path("out").glob("*.mdf")] == ["scan.mdf"]


@pytest.mark.slow
def test_tracer_that_a_patch_hears_beyond_the_calibration_does_not_bend_the_image(matrix, tmp_path):
    shift = np.array([6e-3, 0, 0])
    source = np.vstack([LETTER[0] + shift, LETTER[0] * [1, -1, 1] - shift]), LETTER[1].repeat(2)
    patches = [
        reference.scan_values(
            two_sizes.spectrum(*source, field=reference.drive_field() + offset),
            seed=seed,
            chain=two_sizes.CHAIN,
        )
        for seed, offset in enumerate([-shift, shift])
    ]
    values = patches[0] | {
        "measurement/data": np.hstack([patch["measurement/data"] for patch in patches]),
        "acquisition/numPeriodsPerFrame": 2,
        "acquisition/offsetField": np.array([[-shift], [shift]]),
    }
    scan = reference.write(tmp_path / "scan.mdf", values)
    result = mpirecon.reconstruct(scan, parameters={"particles.system_matrix": matrix})
    assert two_sizes.likeness(result, source) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dataset", "factor"),
    [("drivefield/strength", 1.1), ("drivefield/phase", 0.5), ("gradient", 1.5)],
)
def test_a_calibration_of_another_sequence_is_refused_by_dataset(
    refused, matrix, scan, dataset, factor
):
    Path("other.mdf").write_bytes(matrix.read_bytes())
    with h5py.File("other.mdf", "r+") as file:
        file[f"acquisition/{dataset}"][...] *= factor
    message = refused("run", scan, "--system-matrix", "other.mdf", "-o", "image.mdf")
    assert f"other.mdf: this calibration and the scan differ in /acquisition/{dataset}" in message
