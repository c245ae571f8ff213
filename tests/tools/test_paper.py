import csv
import hashlib
import re
import tarfile

import numpy as np
import pytest

import mpirecon
from mpirecon.commands.study.sweep import Point, Subject
from mpirecon.physics.grid import Grid
from tests import reference, stand_ins
from tests.conftest import make
from tools.paper import measured, methods_figure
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
        assert np.array(seen, float) == pytest.approx(np.tile(place[:2] * 1e3, (4, 1)), abs=0.8)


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
    volume = np.array([[[0], [0]], [[1], [0]]])
    column = [Point((0,), {"verdict": "good"}, [("tracer", volume)], grid)]
    monkeypatch.setattr(methods_figure, "_column", lambda *_: column)
    methods_figure.draw_methods(tmp_path, phantoms, column)
    summary = (tmp_path / "phantoms.txt").read_text()
    assert re.search("calibrated on the dot failed: .* to calibrate on", summary)
    assert summary.count("brightest at x = 1.0 mm, y = -1.0 mm") == 4
