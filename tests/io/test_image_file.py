import json
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile

import mpirecon
from mpirecon.data.findings import Findings
from mpirecon.data.verdict import Verdict
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image
from tests.conftest import ROOT
from tests.images import VOLUME, image_of, saved, two_tracers
from tests.reference import write

FORMATS = ROOT / "tests" / "formats"


def test_tracers_verdict_and_noise_survive_the_file(tmp_path):
    noise = np.random.default_rng(0).normal(size=(3, *VOLUME.size, 2)).astype(np.float32)
    verdict = Verdict("doubtful", "The scan is weak.", "Average more frames.")
    findings = Findings({"adapt.tau": 2e-6}, {"adapt.tau": 1e-8}, {"misfit": 1.5})
    image = two_tracers(VOLUME, 2, verdict=verdict, noise_samples=noise, findings=findings)
    with open_file(saved(tmp_path / "two.mdf", image)) as file:
        again = read_image(file)
        np.testing.assert_array_equal(again.frames.all(), image.frames.all())
    assert (again.names, again.verdict) == (image.names, verdict)
    assert vars(again.findings) == vars(findings)
    np.testing.assert_array_equal(again.noise_samples, noise)
    with h5py.File(tmp_path / "two.mdf") as file:
        assert file["reconstruction/_diagnostics/verdict"][()] == b"doubtful"
        second = file["reconstruction/data"][1, :, 1].reshape(VOLUME.size[::-1])
    np.testing.assert_array_equal(second.T, image.frames.all()[1, ..., 1])


def test_mpifiles_gets_no_nested_parameters_and_scripts_keep_their_paths(tmp_path):
    findings = Findings({"adapt.tau": 2e-6, "grid.size": [48, 40]})
    saved(tmp_path / "image.mdf", two_tracers(findings=findings))
    with h5py.File(tmp_path / "image.mdf") as file:
        group = file["reconstruction/_parameters"]
        loaded = {key: item for key, item in group.items() if "isnothing" not in item.attrs}
        assert not any(isinstance(item, h5py.Group) for item in loaded.values())
        assert {key: loaded[key][()].tolist() for key in findings.resolved} == findings.resolved
        assert group["adapt/tau"][()] == 2e-6


def test_mpiui_finds_what_it_lists(tmp_path):
    used = {"deconvolve.solver": "kaczmarz", "deconvolve.iterations": 4, "deconvolve.nu0": 0.01}
    used |= {"preprocess.frames": [3, 9], "preprocess.snr_threshold": [2.0, 5.0]}
    keys = ("frames", "solver", "iterations", "lambd", "nAverages", "SNRThresh")
    for resolved, expected in (
        (used, [[3, 1, 9], b"kaczmarz", 4, 0.01, 1, 2]),
        ({}, [[1, 1, 2], b"mpirecon", 0, 0, 1, 0]),
    ):
        path = saved(tmp_path / "image.mdf", two_tracers(frames=2, findings=Findings(resolved)))
        with h5py.File(path) as file:
            group = file["reconstruction/_parameters"]
            assert [np.asarray(group[key][()]).tolist() for key in keys] == expected
        assert mpirecon.load(path).parameters == resolved


def test_every_format_version_opens_whole():
    first, second = (mpirecon.load(FORMATS / f"image-{version}.mdf") for version in (1, 2))
    with h5py.File(FORMATS / "image-1.mdf") as file:
        np.testing.assert_array_equal(first.data.T.ravel(), file["reconstruction/data"][0, :, 0])
        assert first.uncertainty["adapt.tau"] == file["reconstruction/_uncertainty/adapt/tau"][()]
    assert (first.data.ndim, first.verdict) == (4, None)
    assert (second.data.shape, second.tracers) == ((2, 8, 6, 1, 2), ("blood", "catheter"))
    assert (second.verdict, second.parameters["adapt.tau"]) == ("doubtful", 2e-6)
    np.testing.assert_array_equal(mpirecon.load(FORMATS / "truth-2.h5").data, second.data)
    summed, third = second.measure(), mpirecon.load(FORMATS / "image-3.mdf").measure()
    assert (summed["method"], summed["tracers"][0]["detection_limit"]) == ("voxels", None)
    assert (third["method"], third["total"]) == ("data", pytest.approx(2e-6))


def test_the_channels_of_another_programs_image_are_tracers(tmp_path):
    values = {"data": np.arange(12.0).reshape(1, 6, 2), "size": [3, 2, 1], "fieldOfView": [1, 1, 1]}
    path = write(tmp_path / "other.mdf", {f"reconstruction/{k}": v for k, v in values.items()})
    image = mpirecon.load(path)
    assert image.tracers == ("tracer 1", "tracer 2")
    assert image.data[0, 2, 1, 0].tolist() == [10, 11]


@pytest.mark.parametrize(
    ("name", "value"), [("_diagnostics/verdict", "fine"), ("_noiseSamples", np.zeros((2, 48, 3)))]
)
def test_a_damaged_image_is_refused(refused, name, value):
    with h5py.File(shutil.copy(FORMATS / "image-2.mdf", "image.mdf"), "a") as file:
        del file["reconstruction"][name]
        file["reconstruction"][name] = value
    assert name in refused("export", "image.mdf", "-o", "image.nii")


@pytest.mark.parametrize("frames", [1, 3])
def test_exports_hold_every_tracer(cli, frames):
    image = two_tracers(VOLUME, frames)
    assert cli("export", saved("two.mdf", image), "-o", "two.nii", "-o", "two.tif").status == 0
    data = image.frames.all()
    np.testing.assert_array_equal(nibabel.load("two.nii").dataobj, np.moveaxis(data, 0, 3))
    with tifffile.TiffFile("two.tif") as stack:
        assert stack.series[0].axes.endswith("ZCYX")
        np.testing.assert_array_equal(stack.asarray(), data.transpose(0, 3, 4, 2, 1).squeeze())


def test_compare_scores_each_tracer(cli, refused):
    truth = two_tracers()
    data = truth.frames.all()
    offset = data + np.array([0.01, 0.1]) * data.max(axis=(0, 1, 2, 3))
    saved("truth.mdf", truth), saved("second.mdf", image_of(data[..., 1]))
    saved("image.mdf", image_of(offset, names=truth.names))
    both = cli("compare", "image.mdf", "truth.mdf", "--absolute", "--json", "--min-psnr", 30)
    scores = json.loads(both.out)
    assert [row["psnr"] for row in scores["tracers"]] == pytest.approx([40, 20], abs=1e-3)
    assert (both.status, scores["psnr"]) == (1, pytest.approx(20, abs=1e-3))
    assert "catheter: PSNR" in cli("compare", "image.mdf", "truth.mdf", "-o", "both.png").out
    assert Path("both.png").exists()
    for tracer, reference in (("catheter", "second.mdf"), (2, "truth.mdf")):
        one = cli("compare", "image.mdf", reference, "--absolute", "--tracer", tracer)
        assert one.out.startswith("PSNR 20.00")
    assert "--tracer" in refused("compare", "image.mdf", "second.mdf")
    assert "2 (catheter)" in refused("compare", "image.mdf", "truth.mdf", "--tracer", 3)
