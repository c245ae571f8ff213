"""What `simulate` makes of a living subject, against the independent scanner."""

import h5py
import numpy as np
import pytest

import mpirecon
from tests import reference
from tests.in_vivo.scans import FRAME, magnet, probe, write_readings
from tests.reference import centroid, relative_error

POINT = {"phantom": "point", "sample_size": 1e-5, "tau": 0, "snr": None}


def simulated(folder, **settings):
    """The spectra (F, P, 2, K)."""
    parameters = {f"simulate.{key}": value for key, value in (POINT | settings).items()}
    mpirecon.simulate(folder / "scan.mdf", parameters=parameters | {"particles.diameter": 20e-9})
    with h5py.File(folder / "scan.mdf") as file:
        return np.fft.rfft(file["measurement/data"][()])[..., :-1]


def difference(ours, theirs):
    theirs = np.asarray(theirs)[..., :2, :-1]
    return relative_error(ours * np.vdot(ours, theirs).real / np.vdot(ours, ours).real, theirs)


def test_a_bolus_beats_along_its_path(tmp_path):
    motion = {"motion_rate": 1 / (7.3 * FRAME), "motion_shift": [3e-3, 1e-3], "motion_wander": 0}
    ours = simulated(tmp_path, frames=12, bolus=[FRAME, 5 * FRAME], **motion)
    times = np.arange(12) + 0.5
    rise = ((times - 1) / 4).clip(0)
    points = np.outer(np.cos(np.pi * times / 7.3) ** 4, [3e-3, 1e-3, 0])
    amounts = rise**3 * np.exp(3 - 3 * rise)
    theirs = [reference.coil_spectrum([x], [a]) for x, a in zip(points, amounts, strict=True)]
    assert difference(ours[:, 0], theirs) < 1e-3
    truth = mpirecon.load(tmp_path / "scan.truth.h5")
    assert len(truth.data) == 8
    assert [centroid(truth, state)[0] for state in (0, 4)] == pytest.approx([2.8e-3, 0], abs=3e-4)


@pytest.mark.parametrize("faults", [{}, {"thickness": 1e-6}], ids=["ideal", "direct"])
def test_patches_have_their_gradients_in_the_given_field(tmp_path, faults):
    field = str(
        write_readings(tmp_path / "field.csv", probe(radius=0.05), magnet(probe(radius=0.05)))
    )
    point, centre = np.array([[28e-3, 3e-3, 0]]), [25e-3, 0]
    geometry = {"patch_centers": [centre] * 2, "patch_gradients": [1, 2], "field": field}
    ours = simulated(tmp_path, sample_center=point[0].tolist(), **geometry, **faults)
    static = magnet(point) + np.array([25e-3, 0, 0])
    theirs = [reference.coil_spectrum(f * static, [1], gradient=np.eye(3)) for f in (1, 2)]
    assert difference(ours[0], theirs) < 1e-3


def test_an_empty_scan_with_another_seed_has_the_same_stray_signals(tmp_path):
    settings = {"frames": 30, "concentration": 0, "stray_signals": 3, "stray_frames": 3}
    first, second = (simulated(tmp_path, seed=s, **settings).reshape(30, -1) for s in (1, 2))
    strengths = np.linalg.svd(np.vstack([first, second]), compute_uv=False)
    assert (strengths > 1e-4 * strengths[0]).sum() == 3
    assert relative_error(first, second) > 0.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["bolus=[2, 1]"], "after the arrival"),
        (["patch_gradients=[1, 2]"], "one for each"),
        (["motion_rate=5", "motion_shift=[0, 0, 1mm]"], "imaged axes"),
        (["motion_rate=5", "calibration=true"], "neither moves nor fades"),
        (["field=missing.csv"], "missing.csv"),
    ],
)
def test_contradictions_are_refused(refused, settings, message):
    assert message in refused("simulate", "-o", "a.mdf", *(f"--set=simulate.{s}" for s in settings))
