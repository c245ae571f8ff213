import json

import h5py
import numpy as np
import pytest
from PIL import Image

import mpirecon
from tests import reference
from tests.reference import OMEGA, relative_error


def simulated(path, **parameters):
    mpirecon.simulate(
        path,
        parameters={f"simulate.{key}": value for key, value in parameters.items()}
        | {"grid.size": 10},
    )
    with h5py.File(path) as file:
        return file["measurement/data"][()].astype(float)


def test_agrees_with_a_brute_force_sum(tmp_path):
    phantom = np.zeros((40, 40))
    phantom[28:31, 10:12], phantom[5, 30] = 1, 2
    np.save(tmp_path / "phantom.npy", phantom)
    data = simulated(
        tmp_path / "scan.mdf",
        phantom=tmp_path / "phantom.npy",
        snr=None,
        tau=[5e-6, 0],
        delay=1e-6,
        phase=0.3,
        gain=[2, -1],
    )
    points = np.pad((np.argwhere(phantom) + 0.5) * 0.6e-3 - 12e-3, [(0, 0), (0, 1)])
    amounts = phantom[phantom > 0] * 0.6e-3**2 * 1e-3
    for channel, (tau, gain) in enumerate([(5e-6, 2), (0, -1)]):
        spectrum = reference.coil_spectrum(points, amounts, tau=tau)[channel]
        assert (
            relative_error(
                data[0, 0, channel],
                np.fft.irfft(spectrum * gain * np.exp(1j * (0.3 - OMEGA * 1e-6))),
            )
            < 1e-4
        )
    truth = mpirecon.load(tmp_path / "scan.truth.h5")
    np.testing.assert_allclose(
        truth.data[0, :, :, 0], phantom.reshape(10, 4, 10, 4).mean(axis=(1, 3))
    )


def test_noise_is_seeded_and_at_the_stated_snr(tmp_path):
    clean = simulated(tmp_path / "scan.mdf", snr=None)
    first, again, other = (
        simulated(tmp_path / "scan.mdf", snr=25, seed=seed) for seed in (1, 1, 2)
    )
    assert -20 * np.log10(relative_error(first, clean)) == pytest.approx(25, abs=0.3)
    assert (first == again).all()
    assert relative_error(first, other) > 0.05


@pytest.mark.parametrize("mode", ["L", "RGBA", "I;16"])
def test_a_picture_appears_as_it_is_seen(tmp_path, mode):
    pixels = np.zeros((20, 20), np.uint8)
    pixels[:2, -2:] = 200  # top right
    Image.fromarray(pixels).convert(mode).save(tmp_path / "p.png")
    simulated(tmp_path / "scan.mdf", phantom=tmp_path / "p.png")
    assert np.argwhere(
        mpirecon.load(tmp_path / "scan.truth.h5").data[0, :, :, 0] > 0.99
    ).tolist() == [[9, 9]]


def test_the_scan_is_a_faultless_mdf(cli):
    simulated(
        "scan.mdf",
        receive_chain=True,
        background_frames=[2, 3],
        frames=4,
        patch_centers=[[0, 0], [0.01, 0]],
    )
    facts = json.loads(cli("inspect", "scan.mdf", "--json").out)
    assert facts["problems"] == facts["inconsistencies"] == []
    assert (facts["foreground_frames"], facts["background_frames"], facts["transfer_function"]) == (
        4,
        5,
        True,
    )
    assert (facts["covered_fov_m"], facts["patch_centers_m"]["2"]) == (
        [0.034, 0.024, 0],
        [0.01, 0, 0],
    )


def test_bad_phantoms(refused):
    np.save("negative.npy", -np.ones((3, 3)))
    for phantom, cause in (("spirl", "one of glyph"), ("negative.npy", "nowhere negative")):
        assert cause in refused(
            "simulate", "-o", "scan.mdf", "--set", f"simulate.phantom={phantom}"
        )
    assert "over the limit" in refused(
        "simulate", "-o", "scan.mdf", "--set", "simulate.drive_divider=[99991, 99989]"
    )


def test_each_shape_holds_its_iron(tmp_path):
    places, iron = [[-5e-3, 0, 0], [5e-3, 2e-3, 0]], np.array([20e-6, 1e-6]) / 55.845
    shapes = {"phantom": "point", "sample_centers": places, "sample_size": 1e-5}
    data = simulated(tmp_path / "a.mdf", **shapes, iron=["20ug", "1ug"], snr=None)
    spectrum = reference.coil_spectrum(np.array(places), iron / 1e3, tau=5e-6)[:2]
    assert relative_error(np.fft.rfft(data[0, 0]), spectrum) < 1e-3
    simulated(tmp_path / "b.mdf", phantom=["cone", "point"], iron=["20ug", "1ug"])
    with h5py.File(tmp_path / "b.truth.h5") as file:
        assert file["concentration"][()].sum() * 2.4**2 * 1e-6 == pytest.approx(iron.sum())


def test_an_absolute_noise_ignores_the_object(tmp_path):
    empty = simulated(tmp_path / "a.mdf", noise="1ug", iron=0)
    noisy = simulated(tmp_path / "a.mdf", noise="1ug", iron="5ug", tau=0)
    clean = simulated(tmp_path / "a.mdf", snr=None, iron="5ug", tau=0)
    assert relative_error(noisy - clean, empty) < 1e-4
    spectrum = reference.coil_spectrum(np.zeros((1, 3)), np.array([1e-9 / 55.845]), tau=0)[:2]
    assert empty.std() == pytest.approx(np.fft.irfft(spectrum).std(), rel=0.04)
