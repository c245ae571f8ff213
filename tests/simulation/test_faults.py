"""Scanners that differ from their headers, against the reference scanner and closed forms."""

import h5py
import numpy as np
import pytest

from mpirecon.config.simulation import FAMILIES
from mpirecon.physics.grid import Grid
from mpirecon.simulation.coils import Distortion
from mpirecon.simulation.positions import spread_positions
from mpirecon.simulation.random_tracers import random_tracer
from tests.reference import relative_error
from tests.simulation.test_tracers import spectra

SAMPLE = {"phantom": "point", "sample_size": "0.5mm", "sample_center": [5e-3, -3e-3, 0]}


def stored(path, name):
    with h5py.File(path) as file:
        return file[name][()] if name in file else None


def test_following_the_nodes_gives_what_the_convolution_does(tmp_path):
    scene = {"phantom": "spiral", "size": 25}
    direct = spectra(tmp_path / "a.mdf", thickness=1e-9, **scene)
    assert 0 < relative_error(direct, spectra(tmp_path / "b.mdf", **scene)) < 2e-3


def test_uniform_faults_are_another_header(tmp_path):
    faults = {
        "gradient_error": [0.05, -0.1],
        "drive_error": [-0.25, 0.1],
        "drive_phase_error": [0.1, -0.2],
        "origin": [1e-3, 2e-3],
    }
    header = {
        "gradient": [-1.05, -0.9, 2],
        "drive_amplitude": [9e-3, 13.2e-3],
        "drive_phase": [np.pi / 2 + 0.1, np.pi / 2 - 0.2],
        "sample_center": [4e-3, -5e-3],
    }
    faulty = spectra(path := tmp_path / "a.mdf", **SAMPLE | faults)
    assert relative_error(faulty, spectra(tmp_path / "b.mdf", **SAMPLE | header)) < 1e-4
    np.testing.assert_allclose(stored(path, "acquisition/drivefield/strength")[0, :2], 12e-3)


def test_a_thick_phantom_is_a_box(tmp_path):
    phantom = np.zeros((12, 12))
    phantom[8, 4] = 3
    np.save(tmp_path / "square.npy", phantom)
    thick = spectra(tmp_path / "a.mdf", 48, phantom=tmp_path / "square.npy", thickness="3mm")
    box = spectra(tmp_path / "b.mdf", **SAMPLE | {"sample_size": [2e-3, 2e-3, 3e-3]})
    assert relative_error(thick, box) < 5e-3


def test_coupling_adds_the_other_coil(tmp_path):
    x, y = spectra(tmp_path / "a.mdf", **SAMPLE)[0]
    coupled = spectra(tmp_path / "b.mdf", coupling=[0.04, -0.02], **SAMPLE)[0]
    assert relative_error(coupled, np.array([x + 0.04 * y, y - 0.02 * x])) < 1e-5


def test_the_chain_is_off_by_the_stated_share(tmp_path):
    name, scene = "acquisition/receiver/transferFunction", SAMPLE | {"receive_chain": True}
    exact = spectra(tmp_path / "a.mdf", **scene)[0]
    faulty = spectra(tmp_path / "b.mdf", chain_error=0.2, transfer_function="moment", **scene)[0]
    error = (faulty / exact)[:, 33:495] - 1  # 2 to 30 drive frequencies
    np.testing.assert_allclose(np.sqrt(np.mean(abs(error) ** 2, axis=1)), 0.2, rtol=0.03)
    omega = 2 * np.pi * np.fft.rfftfreq(1632, 1 / 2.5e6)
    with_derivative = stored(tmp_path / "a.mdf", name) * 1j * omega
    np.testing.assert_allclose(stored(tmp_path / "b.mdf", name), with_derivative)
    unstated = spectra(tmp_path / "c.mdf", transfer_function=None, **scene)[0]
    assert stored(tmp_path / "c.mdf", name) is None
    np.testing.assert_array_equal(unstated, exact)


@pytest.mark.parametrize("seed", range(3))
def test_a_distortion_has_its_size_and_obeys_maxwell(seed):
    rng = np.random.default_rng(seed)
    field = Distortion(rng, 0.04, 0.01).at
    points = rng.normal(size=(4000, 3))
    points *= 0.01 / np.linalg.norm(points, axis=1, keepdims=True)
    assert np.sqrt(np.mean(np.sum(field(points) ** 2, axis=1))) == pytest.approx(0.04, rel=0.05)
    slopes = (field(points[0] + 1e-6 * np.eye(3)) - field(points[0] - 1e-6 * np.eye(3))) / 2e-6
    assert abs(np.trace(slopes)) + abs(slopes - slopes.T).max() < 1e-6 * abs(slopes).max()


@pytest.mark.parametrize("fault", ["field_curvature", "coil_tilt", "coil_nonuniformity"])
def test_a_shaped_fault_acts_in_proportion(tmp_path, fault):
    exact, *faulty = (spectra(tmp_path / "a.mdf", **SAMPLE | {fault: n / 500}) for n in range(3))
    assert relative_error(faulty[0], exact) > 2e-4
    assert relative_error(faulty[1] - exact, 2 * (faulty[0] - exact)) < 0.03


def test_a_calibration_and_a_scan_of_one_seed_share_a_scanner(tmp_path):
    scanner = {"faults": "random", "tracer": "random", "tracer_family": "debye", "scanner_seed": 7}
    places = spectra(path := tmp_path / "nine.mdf", calibration_positions=9, **scanner)
    positions = stored(path, "calibration/positions")
    assert positions.shape == (9, 3)
    assert stored(path, "calibration/size") is None
    np.testing.assert_allclose(stored(path, "calibration/deltaSampleSize"), [2e-3, 2e-3, 1e-3])
    scan = scanner | {"phantom": "point", "sample_center": positions[4], "seed": 3}
    assert relative_error(spectra(tmp_path / "a.mdf", **scan)[0], places[4]) < 1e-6
    assert 0.1 <= stored(tmp_path / "a.truth.h5", "_parameters/simulate/chain_error") <= 0.25
    for other in ({"scanner_seed": 8, "tracer_seed": 7}, {"tracer_seed": 8}, {"origin": 0}):
        assert relative_error(spectra(tmp_path / "a.mdf", **scan | other)[0], places[4]) > 0.01


@pytest.mark.parametrize("axes", [(0,), (0, 1), (0, 1, 2)])
@pytest.mark.parametrize("count", [3, 9, 25, 225])
def test_places_are_spread(axes, count):
    grid = Grid.over(np.array([[0.0] * 3, [1.0] * 3]), np.full(3, 0.1), axes)
    places = spread_positions(grid, count)[:, list(axes)]
    assert ((places > 0) & (places < 1)).all()
    gaps = np.linalg.norm(places[:, None] - places, axis=-1) + 9 * np.eye(count)
    assert gaps.min() > 0.35 * count ** (-1 / len(axes))


def test_random_tracers_are_whole_and_of_every_family():
    tracers = [random_tracer(seed) for seed in range(len(FAMILIES))]
    kinds = {(t.species[0].relaxation, np.sign(t.species[0].alignment or 0)) for t in tracers}
    assert kinds == {("neel", 1), ("neel", 0), ("debye", 0), ("brown", 0)}
    for tracer in tracers:
        assert sum(species.share for species in tracer.species) == pytest.approx(1)
