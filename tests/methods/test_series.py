"""Long series: the unrolled fit for each frame, and the same images on any threads."""

import numpy as np
import pytest

import mpirecon
from tests import reference
from tests.conftest import KNOWN
from tests.reference import centroid, relative_error, scan_values, write

EACH = KNOWN | {"preprocess.frames_per_image": 1, "preprocess.polarity": 1}
FRAMES, JUMP = 20, 11


@pytest.fixture(scope="module")
def jumping(tmp_path_factory):
    """A dot that leaps to another place."""
    first, second = (reference.coil_spectrum([point], [1], tau=2e-6) for point in reference.POINTS)
    spectra = np.array([first] * JUMP + [second] * (FRAMES - JUMP))[:, None]
    return write(
        tmp_path_factory.mktemp("series") / "scan.mdf", scan_values(spectra, FRAMES, snr=30)
    )


@pytest.mark.parametrize("config", [None, "fast"])
@pytest.mark.slow
def test_a_quick_fit_keeps_place_and_amount_and_leaves_no_trail(jumping, config):
    series = mpirecon.reconstruct(jumping, config=config, parameters=EACH)
    places = [centroid(series, frame) for frame in (JUMP - 1, JUMP)]
    np.testing.assert_allclose(places, reference.POINTS, atol=3e-4)
    amounts = series.data.sum(axis=(1, 2, 3)) * 0.48e-3**2 * 1e-3
    np.testing.assert_allclose(amounts, 1, rtol=0.1)
    assert series.data[JUMP, 32:39, 15:22].sum() < 0.02 * series.data[JUMP - 1, 32:39, 15:22].sum()


@pytest.mark.slow
def test_one_pass_is_nearer_the_full_fit_than_a_linear_one(tmp_path):
    bar = np.array([[x, y, 0] for x in range(-14, 15) for y in range(-4, 5)]) * 0.48e-3
    spectrum = reference.coil_spectrum(bar, np.full(len(bar), 0.01), tau=2e-6)
    scan = write(tmp_path / "scan.mdf", scan_values(spectrum, snr=100))
    full, once, linear = (
        mpirecon.reconstruct(scan, parameters=KNOWN | parameters).data
        for parameters in (
            {},
            {"deconvolve.iterations": 1},
            {"deconvolve.denoiser": "none", "deconvolve.positivity": False},
        )
    )
    assert relative_error(once, full) < 0.8 * relative_error(linear, full)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"deconvolve.denoiser": "tv", "deconvolve.iterations": 5},
        {"deconvolve.solver": "kaczmarz", "grid.size": 16},
        {"preprocess.frames_per_image": JUMP, "preprocess.frames": [1, JUMP]},
    ],
    ids=["one pass", "tv", "kaczmarz", "one image"],
)
@pytest.mark.slow
def test_images_do_not_depend_on_the_threads(jumping, parameters):
    one, three = (
        mpirecon.reconstruct(jumping, parameters=EACH | parameters, threads=n).data for n in (1, 3)
    )
    assert np.array_equal(one, three)
