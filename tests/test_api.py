import io
import pickle
from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from scipy.sparse.linalg import lsqr

import mpirecon
from tests import reference
from tests.conftest import FINE_ENOUGH, KNOWN
from tests.images import saved, two_tracers
from tests.in_vivo.scans import SMALL, series
from tests.in_vivo.test_drift import wandering


@pytest.fixture(scope="module")
def image(scan):
    return mpirecon.reconstruct(scan, parameters=KNOWN | FINE_ENOUGH)


def test_it_shows_itself_briefly_and_as_a_picture(image):
    assert repr(image) == "<Reconstruction of scan.mdf: 26 x 26 x 1 voxels, verdict good>"
    assert Image.open(io.BytesIO(image._repr_png_())).width > 400
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image)).data, image.data)


def test_it_measures_the_data_that_it_holds(image):
    amounts = 1e3 * reference.AMOUNTS  # since they count litres
    assert image.total == pytest.approx(amounts.sum(), rel=0.05)
    result = image.measure(spheres=[(*point, 4e-3) for point in reference.POINTS])
    assert [region["amount"] for region in result["regions"]] == pytest.approx(amounts, rel=0.1)
    litres = 1e3 * image.fov.prod() / image.data.size
    assert replace(image, data=2 * image.data).total == pytest.approx(2 * image.data.sum() * litres)
    assert image.data.sum() * litres == pytest.approx(result["total"], rel=0.01)
    with pytest.raises(mpirecon.InputError, match="frames, x, y and z"):
        replace(image, data=image.data[0]).measure()


def test_it_plots_a_frame_of_a_tracer_in_millimetres(tmp_path):
    series = mpirecon.load(saved(tmp_path / "two.mdf", two_tracers(frames=3)))
    (shown,) = series.plot(Figure().add_subplot(), frame=-1, tracer=1).images
    np.testing.assert_array_equal(shown.get_array(), series.data[2, :, :, 0, 1].T)
    assert shown.get_extent() == pytest.approx([-12, 12, -10, 10])


def test_plot_takes_the_options_of_a_figure(image):
    look = {"range": (2, 50), "log": True, "spheres": [(1e-3, 2e-3, 4e-3)]}
    axes = image.plot(Figure().add_subplot(), **look)
    assert axes.images[0].norm(10) == pytest.approx(0.5)
    radii = np.linalg.norm(axes.lines[0].get_xydata() - [1, 2], axis=1)
    assert radii == pytest.approx(4, abs=0.2)


def test_other_data_lose_the_verdict_and_the_error_bars(image, tmp_path):
    changed = pickle.loads(pickle.dumps(image))
    changed.data[0, 0, 0] += changed.data.max()
    assert image.measure()["total_sd"] > 0
    for other in (changed, replace(image, data=image.data / 2), replace(image, fov=2 * image.fov)):
        other.save(tmp_path / "other.mdf")
        assert other.verdict is mpirecon.load(tmp_path / "other.mdf").verdict is None
        with h5py.File(tmp_path / "other.mdf") as file:
            file["reconstruction"].visit((names := []).append)
            assert not {"_noiseSamples", "_diagnostics/image_misfit"} & {*names}


def test_saving_gives_the_file_that_run_writes(image, scan, tmp_path):
    def contents(name):
        found = {}
        with h5py.File(tmp_path / name) as file:
            file.visit(lambda key: found.update({key: getattr(file[key], "shape", None)}))
            return found, file["study/name"][()], file["reconstruction/data"][()].tolist()

    assert mpirecon.run(scan, tmp_path / "run.mdf", parameters=KNOWN | FINE_ENOUGH) == "good"
    image.save(tmp_path / "saved.mdf")
    mpirecon.load(tmp_path / "run.mdf").save(tmp_path / "again.mdf")
    assert contents("run.mdf") == contents("saved.mdf") == contents("again.mdf")
    assert mpirecon.load(tmp_path / "again.mdf").advice == image.advice != ""
    image.save(tmp_path / "image.nii")
    np.testing.assert_array_equal(nibabel.load(tmp_path / "image.nii").dataobj, image.data[0])
    for path, cause in ((scan, "is an input"), (tmp_path / "image.jpg", r".mdf, .*\.nii")):
        with pytest.raises(mpirecon.InputError, match=cause):
            image.save(path)


def test_the_linear_problem_leaves_unit_noise_for_the_true_image(tmp_path):
    place = np.array([[4.5e-3, -2.5e-3, 0]])  # the centre of voxel (16, 9)
    spectrum = reference.coil_spectrum(place, [1.0], tau=2e-6)
    scan = reference.write(tmp_path / "scan.mdf", reference.scan_values(spectrum, 20, 20, snr=3))
    given = KNOWN | {"grid.size": 24, "grid.fov": 24e-3, "output.iron_factor": 5}
    problem = mpirecon.linear_problem(scan, parameters=given)
    model, truth = problem.operator, np.zeros(problem.shape)
    truth[16, 9, 0] = 5 / 1e-9
    assert problem.data.std() > 2
    assert (problem.data[0] - model @ truth.ravel()).std() == pytest.approx(1, abs=0.1)
    rng = np.random.default_rng(0)
    images, data = rng.normal(size=(model.shape[1], 2)), rng.normal(size=(model.shape[0], 2))
    np.testing.assert_allclose(data.T @ (model @ images), (model.T @ data).T @ images, rtol=1e-6)
    solution = lsqr(model, problem.data[0], iter_lim=10)[0].reshape(problem.shape)
    assert np.unravel_index(solution.argmax(), problem.shape) == (16, 9, 0)

    unknown = torch.tensor(solution, requires_grad=True)
    (problem.torch_operator(unknown) - torch.tensor(problem.data[0])).square().sum().backward()
    gradient = 2 * model.T @ (model @ solution.ravel() - problem.data[0])
    np.testing.assert_allclose(unknown.grad.ravel(), gradient, atol=1e-9 * abs(gradient).max())
    problem.reconstruction(truth).save(tmp_path / "true.mdf")
    true = mpirecon.load(tmp_path / "true.mdf")
    assert (true.unit, true.verdict, true.total) == ("mol(Fe)/L", None, pytest.approx(5e3))
    scores = mpirecon.compare(problem.reconstruction(unknown), tmp_path / "true.mdf", absolute=True)
    assert scores["psnr"] == pytest.approx(-10 * np.log10(np.mean((solution - truth) ** 2) / 25e18))
    assert dir(mpirecon) == sorted([*mpirecon.__all__, "__version__"])


def test_the_linear_problem_is_free_of_a_drifting_background(tmp_path):
    spectra = reference.coil_spectrum(tau=2e-6)[None].repeat(6, axis=0)
    still, drifting = (
        mpirecon.linear_problem(
            reference.write(tmp_path / "scan.mdf", series(spectra, 40, stray=stray)),
            parameters=SMALL | {"preprocess.frames_per_image": 1},
        ).data
        for stray in (0, wandering(46))
    )
    assert drifting.std(axis=0).mean() == pytest.approx(still.std(axis=0).mean(), rel=0.3)


def test_a_denoiser_of_ones_own(scan, image):
    seen = []

    def blur(plane, sigma):
        seen.append((plane.ndim, sigma > 0))
        return ndimage.gaussian_filter(plane, 1.5)

    blurred = mpirecon.reconstruct(scan, parameters=KNOWN | FINE_ENOUGH, denoiser=blur)
    assert set(seen) == {(2, True)}
    assert blurred.parameters["deconvolve.denoiser"] == "custom"
    assert 0 < blurred.data.max() < 0.8 * image.data.max()
    with pytest.raises(mpirecon.InputError, match="denoiser: must return"):
        mpirecon.reconstruct(
            scan, parameters=KNOWN | FINE_ENOUGH, denoiser=lambda plane, sigma: None
        )
