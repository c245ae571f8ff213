"""Patches with several gradients, in a measured field, and with one background."""

from contextlib import ExitStack

import numpy as np
import pytest

import mpirecon
from mpirecon.commands.inputs import open_signal
from mpirecon.context import Context
from mpirecon.models.choice import particle_model
from mpirecon.physics.particles import Species, Tracer
from mpirecon.pipeline import Pipeline
from mpirecon.preprocess.background.pooling import pooled
from tests import reference
from tests.conftest import KNOWN, config_of, sets
from tests.in_vivo.scans import SMALL, magnet, patches, probe, write_readings
from tests.reference import centroid, relative_error, write

CENTRES, FACTORS = [(0, 0), (4e-3, -2e-3)], [1, 2]
POINT, ONE = np.array([[5e-3, -3e-3, 0]]), np.ones(1)
FAR = np.array([[30e-3, 12e-3, 0]])


@pytest.fixture(scope="module")
def readings(tmp_path_factory):
    path = tmp_path_factory.mktemp("field") / "field.csv"
    return str(write_readings(path, probe(radius=0.05), magnet(probe(radius=0.05))))


@pytest.fixture(scope="module")
def matrix(tmp_path_factory):
    """Of one patch, at the lower gradient."""
    path = tmp_path_factory.mktemp("matrix") / "matrix.mdf"
    settings = {"calibration": True, "tau": 2e-6, "snr": 80, "background_frames": 3}
    grid = {"grid.size": 23, "grid.fov": 0.03, "particles.diameter": 20e-9}
    mpirecon.simulate(path, parameters=grid | {f"simulate.{k}": v for k, v in settings.items()})
    return str(path)


def misfit(scan, parameters, point, tracer=None):
    """By patch: how far the model's spectrum of `point` is from the scan's, at one common scale.

    With a `tracer`, the model is built at once, which spares the search for the chain's sign.
    """
    config, context = config_of(parameters), Context()
    with ExitStack() as files:
        signal, _ = open_signal(files, scan, None, config, context)
        if tracer:
            model = particle_model(signal.sequence, signal.channels, tracer, context)
        else:
            model = Pipeline(signal, config, context).model
    wanted = model.bins & signal.kept & (signal.snr > 100)
    ours, theirs = model.point_spectra(point, wanted)[0], signal.reference[wanted]
    ours, patch = ours * np.vdot(ours, theirs).real / np.vdot(ours, ours).real, wanted.nonzero()[0]
    return [relative_error(ours[patch == n], theirs[patch == n]) for n in range(len(wanted))]


def test_each_patch_is_modelled_at_its_own_gradient(tmp_path, matrix):
    scan = write(tmp_path / "scan.mdf", patches(CENTRES, FACTORS, POINT, ONE, snr=3000))
    assert max(misfit(scan, KNOWN, POINT)) < 0.01
    assert max(misfit(scan, {"particles.system_matrix": matrix}, POINT)) < 0.02


def test_a_measured_field_enters_each_model(tmp_path, matrix, readings):
    values = patches([(26e-3, 9e-3)], [1], FAR, ONE, magnet, snr=3000)
    scan = write(tmp_path / "scan.mdf", values)
    for model in (KNOWN, {"particles.system_matrix": matrix}):
        assert misfit(scan, model, FAR)[0] > 0.2
        assert misfit(scan, model | {"scanner.field": readings}, FAR)[0] < 0.05


def test_far_tracer_is_doubted_until_the_field_is_known(tmp_path, readings):
    scan = write(tmp_path / "scan.mdf", patches([(26e-3, 9e-3)], [1], FAR, ONE, magnet))
    unknown, vouched, measured = (
        mpirecon.reconstruct(scan, parameters=SMALL | {"grid.size": 32, "scanner.field": field})
        for field in (None, "linear", readings)
    )
    assert (unknown.verdict, vouched.verdict, measured.verdict) == ("doubtful", "good", "good")
    assert "scanner.field" in unknown.advice
    assert np.linalg.norm(centroid(unknown) - FAR) > 1e-3
    assert np.linalg.norm(centroid(measured) - FAR) < 3e-4


def test_a_field_of_another_gradient_is_refused(refused, scan):
    steeper = write_readings("steeper.csv", probe(), 1.5 * magnet(probe()))
    error = refused("run", scan, "-o", "image.mdf", f"--set=scanner.field={steeper}")
    assert "[-1.5, -1.5, 3] T/m, but the scan has [-1, -1, 2]" in error


@pytest.mark.slow
def test_two_files_and_a_stage_file_give_the_image_of_one(cli, readings):
    options = sets(SMALL | {"scanner.field": readings})
    both = write("both.mdf", patches(CENTRES, FACTORS, POINT, ONE))
    for n in (0, 1):
        write(f"{n}.mdf", patches(CENTRES[n : n + 1], FACTORS[n : n + 1], POINT, ONE, seed=n))
    further = "--set=preprocess.further_scans=1.mdf"
    assert cli("run", both, "-o", "one.mdf", *options).status == 0
    assert cli("run", "0.mdf", "-o", "two.mdf", further, *options).status == 0
    assert cli("preprocess", both, "-o", "signal.h5", *options).status == 0
    assert cli("deconvolve", "signal.h5", "-o", "staged.mdf").status == 0
    one, two, staged = (mpirecon.load(f"{name}.mdf") for name in ("one", "two", "staged"))
    assert np.linalg.norm(centroid(one) - POINT) < 8e-4
    assert relative_error(two.data, one.data) < 0.1
    assert relative_error(staged.data, one.data) < 1e-3


def test_scans_that_cannot_be_joined_are_refused(refused, scan):
    faster = reference.scan_values() | {
        "acquisition/drivefield/baseFrequency": 5e6,
        "acquisition/drivefield/cycle": reference.SAMPLES * reference.STEP / 2,
        "acquisition/receiver/bandwidth": 2.5e6,
    }
    for other, text in ((write("faster.mdf", faster), "sampling"), (scan, "twice")):
        assert text in refused(
            "run", scan, "-o", "a.mdf", f"--set=preprocess.further_scans={other}"
        )


def test_steeper_patches_resolve_more(tmp_path):
    pair = np.array([[3e-3, -2e-3, 0], [5.4e-3, -2e-3, 0]])
    scan = write(tmp_path / "scan.mdf", patches(CENTRES, FACTORS, pair, [1, 1], snr=30))
    grid = {"grid.size": 20, "grid.fov": 12e-3, "grid.center": [4.5e-3, -1.7e-3]}
    dips = []
    for chosen in ([1], "all"):
        image = mpirecon.reconstruct(scan, parameters=SMALL | grid | {"preprocess.patches": chosen})
        dips.append(image.data[0, 9, 9, 0] / image.data.max())
    assert dips[1] < 0.5 * dips[0]


def test_pooling_lowers_the_noise_and_keeps_what_differs():
    rng = np.random.default_rng(0)
    noise, own = (rng.normal(size=(2, 1, 6, 1, 2000, 2)) @ [1, 1j]) / 2**0.5
    truth = 30 + own * np.repeat([0, 1, 0, 20], 500)
    levels, share = pooled(truth + noise, np.ones((1, 2000)), np.zeros((1, 2000), bool))
    errors = (abs(levels - truth) ** 2).reshape(6, 4, 500).mean(axis=(0, 2))
    assert errors[[0, 2, 3]] == pytest.approx([1 / 6, 1 / 6, 1], abs=0.08)
    assert errors[1] < 0.8  # differences as large as the noise
    assert errors == pytest.approx(share.reshape(4, 500).mean(axis=1), abs=0.15)


@pytest.mark.slow
def test_a_volume_follows_the_field_at_two_gradients(tmp_path, readings):
    point, scan = np.array([[24e-3, 8e-3, 9e-3]]), tmp_path / "scan.mdf"
    settings = {
        "drive_amplitude": [6e-3] * 3,
        "drive_divider": [48, 52, 39],
        "patch_centers": [[23e-3, 7e-3, 8.5e-3]] * 2,
        "patch_gradients": [1, 2],
        "phantom": "point",
        "sample_center": point[0].tolist(),
        "sample_size": 1e-5,
        "field": readings,
        "tau": 2e-6,
        "snr": 80,
        "background_frames": 3,
    }
    simulated = {f"simulate.{key}": value for key, value in settings.items()}
    mpirecon.simulate(scan, parameters=simulated | {"particles.diameter": 20e-9})
    tracer = Tracer((Species(20e-9, tau=2e-6),))
    assert min(misfit(scan, KNOWN, point, tracer)) > 0.1
    assert max(misfit(scan, KNOWN | {"scanner.field": readings}, point, tracer)) < 0.02
