import csv
import hashlib
import re
import tarfile
from dataclasses import replace

import numpy as np
import pytest

import mpirecon
from mpirecon.commands.study.sweep import Point, Subject
from mpirecon.io.scans import open_calibration
from mpirecon.physics.grid import Grid
from tests import reference, stand_ins, two_sizes
from tests.conftest import make
from tools.paper import measured, methods_figure, outlines
from tools.paper.nine_places import write_nine_places
from tools.paper.phantoms import Phantoms


@pytest.mark.slow
def test_paper_real_against_a_stand_in_server(tmp_path):
    files = {
        "archive": stand_ins.data_set(tmp_path),
        "weights": stand_ins.identity_drunet(tmp_path / "weights.pth"),
    }
    with stand_ins.serving(tmp_path) as address:
        options = "--dot-size 0.1mm --set grid.size=14 --set deconvolve.iterations=1"
        options += " --set-all particles.diameter=20nm --set-all particles.model=debye"
        for name, path in files.items():
            checksum = hashlib.sha256(path.read_bytes()).hexdigest()
            options += f" --{name}-url {address}/{path.name} --{name}-sha256 {checksum}"
        make("paper-real", f"BUILD={tmp_path}", f"OPTIONS={options}")
    folder = tmp_path / "paper-real"
    for name in ("dot", "spiral", "phantoms"):
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    with (folder / "dot.csv").open() as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["done"] * 25

    # The paper's settings come first; with stand-in weights their image means little.
    summary = (folder / "phantoms.txt").read_text()
    for name, place in (("dot", stand_ins.DOT), ("icecream", -stand_ins.DOT)):
        seen = re.findall(rf", {name}: .* x = (\S+) mm, y = (\S+) mm", summary)[1:]
        expected = np.tile(place[:2] * 1e3, (6, 1))
        expected[1] *= -1.15  # by the header alone
        assert np.array(seen, float) == pytest.approx(expected, abs=0.8)
    with (folder / "phantoms.csv").open() as file:
        assert len([row["aligned_psnr"] for row in csv.DictReader(file)]) == 3 * 7


def test_another_archive_is_refused(tmp_path):
    with tarfile.open(archive := tmp_path / "other.tar.gz", "w:gz") as tar:
        tar.add(__file__, "MDFStore/other.mdf")
    with pytest.raises(mpirecon.InputError, match="its SHA-256 is not"):
        measured.obtain(measured.DATA_SET, archive)
    with pytest.raises(mpirecon.InputError, match=r"holds no .*/1\.mdf"):
        measured.unpack(archive, tmp_path / "scans")
    assert not list(tmp_path.glob("scans/*"))


def test_a_scan_keeps_its_own_transfer_function(tmp_path):
    values, matrix = reference.scan_values(), tmp_path / "matrix.mdf"
    own = reference.write(tmp_path / "own.mdf", values)
    bare = values | {"acquisition/receiver/transferFunction": None}
    scans = [own, reference.write(tmp_path / "bare.mdf", bare)]
    assert measured.transfer_function([own], matrix) == {}
    assert [*measured.transfer_function(scans, matrix).values()] == [matrix]


def test_a_refused_calibration_spares_the_other_methods(tmp_path, monkeypatch):
    noise = reference.scan_values(0 * reference.coil_spectrum())
    dot = Subject("dot", reference.write(tmp_path / "dot.mdf", noise))
    phantoms = Phantoms({"dot": dot}, tmp_path / "matrix.mdf", (2e-3,), {}, {}, "Test")
    grid = Grid(np.array([2, 2, 1]), np.array([4e-3, 4e-3, 1e-3]), np.zeros(3), (0, 1))
    point = Point({"verdict": "good"}, [("tracer", np.array([[[0], [0]], [[1], [0]]]))], grid)
    monkeypatch.setattr(methods_figure, "reconstruct", lambda *_: [point])
    methods_figure.draw_methods(tmp_path, phantoms, [point])
    summary = (tmp_path / "phantoms.txt").read_text()
    assert re.search("calibrated on the dot, dot failed: .* to calibrate on", summary)
    assert re.search("calibrated on nine places, dot failed: .*matrix.mdf", summary)
    assert summary.count("brightest at x = 1.0 mm, y = -1.0 mm") == 4


def test_the_outlines_have_their_areas():
    areas = {
        name: outlines.mask(next(iter(shapes.values()))).sum() * outlines.PIXEL**2
        for name, shapes in outlines.OUTLINES.items()
    }
    assert areas["dot"] == pytest.approx(4)
    assert areas["icecream"] == pytest.approx(np.pi * 6.5**2 / 2 + 13 * 11.2 / 2, rel=0.02)
    assert areas["resolution1"] == pytest.approx(2.5 * (20 + 17.6))


def test_an_image_is_scored_against_the_shape_and_mirror_that_it_shows():
    shapes = outlines.OUTLINES["resolution2"]
    plane = outlines.mask(shapes["gap of 6.4 mm"])[::-1]
    grid = Grid(np.array([*plane.shape, 1]), np.array([34e-3, 30e-3, 1e-3]), np.zeros(3), (0, 1))
    exact = outlines.best_match(7 * plane, grid, shapes)
    assert (exact.outline, exact.mirror, exact.psnr > 60) == ("gap of 6.4 mm", "x", True)
    middle = outlines.mask(shapes["gap of 4.5 mm"])
    assert outlines.best_match(middle, grid, shapes).outline == "gap of 4.5 mm"
    snake = outlines.OUTLINES["spiral"]
    turned = outlines.mask(snake["snake"])[::-1, ::-1]
    wider = outlines.best_match(turned, replace(grid, fov=grid.fov * 1.15), snake)
    assert (wider.mirror, wider.psnr < 15, wider.aligned_psnr > 25) == ("x and y", True, True)
    empty = outlines.best_match(0 * plane, grid, shapes)
    assert empty.psnr == pytest.approx(empty.empty_psnr)


def test_nine_places_keep_their_spectra(tmp_path):
    matrix = two_sizes.write_matrix(tmp_path / "matrix.mdf")
    nine = write_nine_places(matrix, tmp_path / "nine.mdf", {})
    with open_calibration(matrix) as whole, open_calibration(nine) as part:
        assert (len(part.positions), len(part.recording.background_frames)) == (9, 6)
        assert np.ptp(part.positions, axis=0) == pytest.approx([16e-3, 16e-3, 0], abs=2.1e-3)
        frames = np.linalg.norm(whole.positions - part.positions[:, None], axis=2).argmin(axis=1)
        np.testing.assert_array_equal(
            part.recording.read(np.arange(9), slice(None)),
            whole.recording.read(frames, slice(None)),
        )
