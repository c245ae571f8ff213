"""Field-free lines, from a scan of the independent scanner to the image."""

import numpy as np
import pytest

import mpirecon
from tests import reference
from tests.conftest import DIAMETER, KNOWN, QUICK, sets
from tests.line_reference import POINTS, scan_values

TRUE = KNOWN | {"adapt.tau": 1e-6}
HALF_TURN = np.pi * np.arange(12) / 12 + 0.1


def reconstructed(folder, values, parameters):
    scan = reference.write(folder / "scan.mdf", values)
    return mpirecon.reconstruct(scan, parameters=QUICK | parameters)


def assert_points_are_at(image, places, frame=0, slack=1):
    """The tracer within 3 mm of each place is centred on it, and is in the right proportion."""
    volume = image.data[frame]
    centres = (np.moveaxis(np.indices(volume.shape), 0, -1) + 0.5) / volume.shape - 0.5
    offsets = (image.center + centres * image.fov)[..., None, :] - places
    near = volume[..., None] * (np.linalg.norm(offsets, axis=-1) < 3e-3)
    amounts = near.sum(axis=(0, 1, 2))
    errors = (near[..., None] * offsets).sum(axis=(0, 1, 2)) / amounts[:, None]
    assert abs(errors).max() < 4e-4 * slack
    assert amounts[1] / amounts[0] == pytest.approx(0.4, abs=0.1 * slack)
    return amounts[0] * np.prod(image.fov / volume.shape)


def test_a_plane_with_an_unknown_chain(tmp_path):
    flat = POINTS * [1, 1, 0]
    values = scan_values(HALF_TURN, flat, volume=False, gains=(1, -0.7, 1))
    image = reconstructed(tmp_path, values, DIAMETER)
    assert assert_points_are_at(image, flat) == pytest.approx(1, rel=0.05)
    assert image.parameters["adapt.tau"] == pytest.approx(1e-6, rel=0.05)
    assert image.parameters["preprocess.gain"] == pytest.approx([1, -0.7], rel=0.01)


@pytest.mark.slow
def test_a_volume(tmp_path):
    image = reconstructed(tmp_path, scan_values(HALF_TURN[::2]), TRUE | {"grid.size": [16, 16, 8]})
    assert assert_points_are_at(image, POINTS) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("degrees", "onto_plane"),
    [(0, [[1, 0], [0, 0]]), (90, [[0, 0], [0, 1]]), (20, [[1, 0], [np.tan(np.radians(20)), 0]])],
)
def test_one_angle_gives_the_shadow_along_the_line(tmp_path, degrees, onto_plane):
    image = reconstructed(tmp_path, scan_values([np.radians(degrees)]), TRUE)
    shadows = np.c_[POINTS[:, :2] @ onto_plane, POINTS[:, 2]]
    assert assert_points_are_at(image, shadows) == pytest.approx(1, rel=0.1)


def test_a_series_with_a_tracer_file(tmp_path):
    (tracer := tmp_path / "t.yaml").write_text("kinds:\n  - {diameter: 20 nm, tau: 1 us}\n")
    flat = POINTS * [1, 1, 0]
    image = reconstructed(
        tmp_path,
        scan_values(HALF_TURN, flat, volume=False, frames=3),
        {"particles.tracer": tracer, "preprocess.frames_per_image": 1, "grid.size": 40},
    )
    amounts = [assert_points_are_at(image, flat, frame) for frame in range(3)]
    assert amounts == pytest.approx([1, 2, 3], rel=0.05)


def test_the_stages_give_the_image_of_run(cli):
    reference.write("scan.mdf", scan_values(HALF_TURN, POINTS * [1, 1, 0], volume=False))
    options = sets(QUICK | TRUE)
    assert cli("run", "scan.mdf", "-o", "whole.mdf", "--report", "r.html", *options).status == 0
    assert cli("preprocess", "scan.mdf", "-o", "signal.h5", *options).status == 0
    assert cli("adapt", "signal.h5", "-o", "adapted.h5").status == 0
    assert cli("deconvolve", "adapted.h5", "-o", "staged.mdf").status == 0
    whole, staged = (mpirecon.load(name).data for name in ("whole.mdf", "staged.mdf"))
    assert reference.relative_error(staged, whole) < 1e-3


PAPER = TRUE | {"deconvolve.data_term": "kernels", "grid.size": [16, 16, 8]}


@pytest.mark.slow
def test_the_papers_route_for_a_series_and_through_files(cli):
    reference.write("scan.mdf", scan_values(HALF_TURN[::2], frames=2))
    options = sets(QUICK | PAPER | {"preprocess.frames_per_image": 1, "deconvolve.iterations": 5})
    assert cli("run", "scan.mdf", "-o", "whole.mdf", "--keep", "kept", *options).status == 0
    whole = mpirecon.load("whole.mdf")
    first, second = (assert_points_are_at(whole, POINTS, frame, slack=2.5) for frame in range(2))
    assert (first, second / first) == pytest.approx((1, 2), rel=0.25)
    assert cli("core", "kept/adapted.h5", "-o", "core.h5").status == 0
    assert cli("deconvolve", "core.h5", "-o", "staged.mdf", "--report", "r.html").status == 0
    assert reference.relative_error(mpirecon.load("staged.mdf").data, whole.data) < 1e-3


def test_the_papers_route_for_one_angle(tmp_path):
    settings = PAPER | {"grid.size": [24, 12], "deconvolve.iterations": 5}
    image = reconstructed(tmp_path, scan_values([np.pi / 2]), settings)
    assert_points_are_at(image, POINTS * [0, 1, 1], slack=2.5)


def test_a_plane_has_no_core_stage(cli, refused, tmp_path):
    reference.write("scan.mdf", scan_values(HALF_TURN, volume=False))
    message = refused("run", "scan.mdf", "-o", "image.mdf", *sets(PAPER | {"grid.size": 10}))
    assert "only moves in one direction" in message and "data_term: signal" in message
    assert cli("run", "scan.mdf", "-o", "i.mdf", "--keep", "kept", *sets(QUICK | TRUE)).status == 0
    assert {path.name for path in (tmp_path / "kept").glob("*.h5")} == {"signal.h5", "adapted.h5"}
