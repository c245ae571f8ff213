"""A study keeps working after its folder has been moved."""

import shutil
from pathlib import Path

import pytest

from mpirecon.commands.study.batch import plan, process
from mpirecon.commands.study.scan_list import list_scans
from mpirecon.config.loading import build_config, file_layer
from mpirecon.context import Context
from mpirecon.io.store.checksums import sha256
from mpirecon.io.store.portable_paths import portable_path, relocated
from tests.conftest import QUICK, sets


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("/lab/study/out/a.s2p", "a.s2p"),
        ("/lab/study/coils/a.s2p", "../coils/a.s2p"),
        ("/lab/coils/a.s2p", "/lab/coils/a.s2p"),
    ],
)
def test_only_files_nearby_get_relative_paths(file, expected):
    assert portable_path(file, Path("/lab/study/out")) == expected


def test_a_moved_file_is_known_by_its_content(tmp_path):
    (file := tmp_path / "a.yaml").write_text("one")
    checksum = sha256(file)
    assert relocated(r"C:\gone\a.yaml", checksum, tmp_path / "stages") == str(file)
    file.write_text("two")
    assert relocated("/gone/a.yaml", checksum, tmp_path) == "/gone/a.yaml"


@pytest.mark.slow
def test_saved_parameters_stages_and_batches_move_with_their_folder(cli, scan):
    def batch(study):
        entries, layer = list_scans([f"{study}/a.mdf"], None), file_layer(f"{study}/out/a.yaml")
        (item,) = plan(entries, Path(study, "images"), layer, {}, False, False, "")
        return process(item, Context())["status"]

    Path("study").mkdir()
    shutil.copy(scan, "study/a.mdf")
    Path("study/t.yaml").write_text("kinds:\n- diameter: 20 nm\nchain: {delay: 0, phase: 0}")
    options = ["--tracer=study/t.yaml", "--keep=study/out", "--save-config=study/out/a.yaml"]
    quick = {key: value for key, value in QUICK.items() if key != "particles.diameter"}
    assert cli("run", "study/a.mdf", "-ostudy/out/a.mdf", *options, *sets(quick)).status == 0
    assert batch("study") == "done"

    Path("study").rename("moved")
    tracer = Path("moved/t.yaml").absolute()
    assert build_config(file_layer("moved/out/a.yaml")).particles.tracer == (str(tracer),)
    assert cli("deconvolve", "moved/out/signal.h5", "-ob.mdf").status == 0
    assert batch("moved") == "skipped"
