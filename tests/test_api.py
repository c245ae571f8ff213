import io
import pickle
from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from scipy.sparse.linalg import lsqr

import mpirecon
from tests import reference
from tests.conftest import FINE_ENOUGH, KNOWN
from tests.images import saved, two_tracers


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
    assert replace(image, data=2 * image.data).total == pytest.approx(2 * result["total"])
    with pytest.raises(mpirecon.InputError, match="frames, x, y and z"):
        replace(image, data=image.data[0]).measure()


def test_it_plots_a_frame_of_a_tracer_in_millimetres(tmp_path):
    series = mpirecon.load(saved(tmp_path / "two.mdf", two_tracers(frames=3)))
    (shown,) = series.plot(Figure().add_subplot(), frame=-1, tracer=1).images
    np.testing.assert_array_equal(shown.get_array(), series.data[2, :, :, 0, 1].T)
    assert shown.get_extent() == pytest.approx([-12, 12, -10, 10])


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
    for path, cause in ((scan, "is an input"), (tmp_path / "image.jpg", ".mdf, .nii")):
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
