import h5py
import numpy as np
import pytest
from scipy import ndimage

import mpirecon
from tests import reference
from tests.conftest import KNOWN, QUICK
from tests.reference import relative_error

PLACE = np.array([5e-3, -3e-3, 2e-3])
SCANNER = {"drive_divider": [48, 42, 56], "first_angle": 0.3, "tau": 2e-6}


def simulated(path, **parameters):
    settings = {f"simulate.{key}": value for key, value in (SCANNER | parameters).items()}
    mpirecon.simulate(path, parameters=settings | {"grid.size": 20})
    return path


def stored_fields(file):
    """The gradient (J, V, 3, 3) and the drive (J, V, 3) at each sample, as the MDF defines them."""
    drive, samples = file["acquisition/drivefield"], np.arange(file["measurement/data"].shape[-1])
    turns = 2 * np.pi * samples[:, None, None] / drive["divider"][()]
    tones = drive["strength"][()][:, None] * np.sin(turns + drive["phase"][()][:, None])
    gradient = file["acquisition/gradient"][()]
    return gradient[:, samples * gradient.shape[1] // len(samples)], tones.sum(axis=-1)


@pytest.mark.parametrize("line", ["stepped", "continuous"])
@pytest.mark.parametrize("height", [0, 6e-3])
def test_the_scan_is_what_its_fields_give(tmp_path, line, height):
    sample = {"phantom": "point", "sample_size": [1e-5] * 3, "sample_center": PLACE, "snr": None}
    path = simulated(
        tmp_path / "s.mdf", line=line, drive_amplitude=[12e-3, 12e-3, height], **sample
    )
    with h5py.File(path) as file:
        (gradient, drive), data = stored_fields(file), file["measurement/data"][0]
        assert file["scanner/topology"][()] == b"FFL"
    along = np.linalg.svd(gradient)[2][..., 2, :]
    assert abs(np.vecdot(along, drive)).max() < 1e-9  # or else no place would be free of field
    assert abs(along[0, 0] @ [np.cos(0.3), np.sin(0.3), 0]) < 1e-9
    assert abs(along @ along[0, 0]).min() < 0.01
    for field, measured in zip(gradient @ PLACE + drive, data, strict=True):
        expected = reference.coil_spectrum([np.zeros(3)], [1e-15], field, tau=2e-6)
        assert relative_error(measured, np.fft.irfft(expected)[: len(measured)]) < 1e-3


@pytest.mark.parametrize("line", ["stepped", "continuous"])
def test_a_simulated_plane_is_reconstructed(tmp_path, line):
    scan = simulated(tmp_path / "s.mdf", line=line, drive_divider=[102, 96])
    image = mpirecon.reconstruct(scan, parameters=KNOWN | {"grid.size": 20})
    truth = mpirecon.load(tmp_path / "s.truth.h5")
    assert relative_error(*(ndimage.gaussian_filter(i.data, 1) for i in (image, truth))) < 0.15


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["line=stepped", "drive_amplitude=[12mT,6mT]"], "x and y alike"),
        (["line=continuous", "drive_divider=100"], "let them differ"),
        (["line=stepped", "relaxation_field=5mT"], "needs a field-free point"),
    ],
)
def test_refusals(refused, settings, cause):
    options = [f"--set=simulate.{setting}" for setting in settings]
    assert cause in refused("simulate", "-o", "scan.mdf", *options)


@pytest.mark.slow
def test_the_diameter_is_found_from_all_angles_together(tmp_path):
    mpirecon.simulate(scan := tmp_path / "s.mdf", config="line-plane")
    unknown = {"particles.diameter": "auto", "particles.model": "debye"}
    image = mpirecon.reconstruct(scan, parameters=QUICK | unknown)
    assert image.parameters["particles.diameter"] == pytest.approx(21e-9, abs=0.5e-9)
