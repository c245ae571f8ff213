import h5py
import numpy as np
import pytest

import mpirecon
from mpirecon.config.loading import stock_configs
from mpirecon.config.simulation import TRACERS
from mpirecon.simulation import response
from tests import reference
from tests.reference import relative_error


def spectra(path, size=10, **parameters):
    """(frames, C, K), unscaled."""
    settings = {f"simulate.{key}": value for key, value in ({"snr": None} | parameters).items()}
    mpirecon.simulate(path, parameters=settings | {"grid.size": size})
    with h5py.File(path) as file:
        data = file["measurement/data"][:, 0].astype(complex)
        return data if file["measurement/isFourierTransformed"][()] else np.fft.rfft(data.real)


def box(centre, edges, count=12):
    """Points that fill it evenly."""
    steps = [[0] if not edge else ((np.arange(count) + 0.5) / count - 0.5) * edge for edge in edges]
    return np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, 3) + centre


@pytest.mark.parametrize("size", [[2e-3], [2e-3, 1e-3, 3e-3]])
def test_a_point_sample_is_a_box(tmp_path, size):
    centre = [4e-3, -3e-3, 0]
    data = spectra(tmp_path / "p.mdf", 24, phantom="point", sample_size=size, sample_center=centre)
    edges, volume = (size, 6e-9) if size[1:] else ([2e-3, 2e-3, 0], 4e-9)
    points = box(centre, edges)
    expected = reference.coil_spectrum(points, np.full(len(points), volume / len(points)), tau=5e-6)
    assert relative_error(data[0], expected[:2]) < 2e-3
    truth = mpirecon.load(tmp_path / "p.truth.h5")
    assert truth.data.sum() * 1e-9 == pytest.approx(volume)
    np.testing.assert_allclose(reference.centroid(truth), centre, atol=1e-6)
    with h5py.File(tmp_path / "p.mdf") as file:
        assert file["tracer/volume"][()] == pytest.approx([volume * 1e3])


def test_tracers_add_up_and_have_a_truth_each(tmp_path):
    (own := tmp_path / "own.yaml").write_text("kinds:\n  - {diameter: 20 nm, tau: 3 us}\n")
    both = spectra(
        tmp_path / "two.mdf", tracer=["wide", own], phantom=["dot", "cone"], concentration=[2, 3]
    )
    first = spectra(tmp_path / "a.mdf", tracer="wide", phantom="dot")
    second = spectra(tmp_path / "b.mdf", tau=3e-6, phantom="cone")
    assert relative_error(both, 2 * first + 3 * second) < 1e-5
    with h5py.File(tmp_path / "two.truth.h5") as file, h5py.File(tmp_path / "two.mdf") as scan:
        cone = mpirecon.load(tmp_path / "b.truth.h5").data
        np.testing.assert_allclose(file["concentration"][..., 1], 3 * cone, rtol=1e-6)
        assert list(file["_tracerNames"]) == list(scan["tracer/name"]) == [b"wide", b"own"]


@pytest.mark.slow
def test_stock_tracers_differ(tmp_path):
    folder = stock_configs()["simulation"].parent / "tracers"
    assert {path.stem for path in folder.iterdir()} == set(TRACERS)
    sample = {"phantom": "point", "sample_size": "1mm", "sample_center": ["7mm", "-5mm"]}
    found = [spectra(tmp_path / "p.mdf", tracer=name, **sample)[..., 40:] for name in TRACERS]
    assert min(relative_error(a, b) for a in found for b in found if a is not b) > 0.2


@pytest.mark.slow
def test_a_table_gives_what_the_places_do(tmp_path, monkeypatch):
    scene = {"tracer": "brown", "phantom": "blobs", "drive_amplitude": ["12mT"], "size": 40}
    direct = spectra(tmp_path / "scan.mdf", **scene)
    monkeypatch.setattr(response, "DIRECT_POINTS", 0)
    assert 0 < relative_error(spectra(tmp_path / "scan.mdf", **scene), direct) < 2e-3


def test_a_system_matrix_has_its_sample_and_snr(tmp_path):
    scene = {"calibration": True, "sample_size": "2mm", "size": 4, "receive_chain": True}
    clean = spectra(path := tmp_path / "matrix.mdf", **scene)
    noise = spectra(path, snr=30, **scene) - clean
    points = box([-3e-3, -9e-3, 0], [2e-3, 2e-3, 0])
    expected = reference.coil_spectrum(points, np.full(144, 4e-9 / 144), tau=5e-6)[:2]
    with h5py.File(path) as file:
        chain = file["acquisition/receiver/transferFunction"][()]
        assert relative_error(clean[1], expected * chain) < 5e-3
        np.testing.assert_allclose(file["calibration/deltaSampleSize"], [2e-3, 2e-3, 1e-3])
        measured = abs(clean).max(axis=0) / np.sqrt(np.mean(abs(noise) ** 2, axis=0))
        ratio = measured[:, 1:300] / file["calibration/snr"][0, :, 1:300]
    assert np.median(ratio) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["tracer=neal"], "one of neel"),
        (["phantom=[dot,cone]", "iron=[1ug,2ug,3ug]"], "do not fit 3 shapes"),
        (["tracer=[wide,wide]", "calibration=true"], "of one tracer"),
        (["phantom=point", "sample_center=[5cm,0]"], "outside the field of view"),
    ],
)
def test_refusals(refused, settings, cause):
    options = [word for setting in settings for word in ("--set", f"simulate.{setting}")]
    assert cause in refused("simulate", "-o", "scan.mdf", *options)
