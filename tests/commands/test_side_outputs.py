"""Files whose names a command derives: never in place of the user's, and never out of date."""

import io
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as Pillow

import mpirecon
from mpirecon import InputError
from mpirecon.commands.study.batch import plan, process
from mpirecon.commands.study.scan_list import list_scans
from mpirecon.commands.study.summary import SUMMARY, merged
from mpirecon.commands.study.sweep_outputs import sweep_kinds, sweep_paths
from mpirecon.commands.study.table import as_csv, read_csv
from mpirecon.config.loading import mapping_layer
from mpirecon.context import Context
from mpirecon.io.store import seals
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import FIT_PICTURE, REPORT, TRUTH
from tests.conftest import KNOWN, QUICK, ROOT, sets
from tests.reference import scan_values, write

FORMATS = ROOT / "tests" / "formats"
OPTIONS = sets(KNOWN | QUICK)


def photo(kind="png"):
    pixels = np.random.default_rng(0).integers(0, 255, (20, 30, 3), np.uint8)
    Pillow.fromarray(pixels).save(buffer := io.BytesIO(), kind, duration=100)
    return buffer.getvalue()


def write_summary(folder, rows, images):
    SUMMARY.update(folder, lambda earlier: merged(folder, earlier, rows, images))


def batch_of_one(scan, reports=False, **parameters):
    """In this process, which is quicker. Returns the scan's cells of the summary."""
    layer = mapping_layer(KNOWN | QUICK | parameters, "test")
    (item,) = plan(list_scans([str(scan)], None), Path("out"), {}, layer, reports, False, "")
    return process(item, Context())


@pytest.mark.parametrize("content", [photo(), photo("gif"), b"<!doctype html><p>a</p>"], ids=len)
def test_a_seal_names_the_kind_until_a_byte_changes(tmp_path, content):
    path = tmp_path / "file"
    path.write_bytes(content)
    assert seals.read_seal(path) is None
    path.write_bytes(whole := seals.sealed(content, "report"))
    assert seals.read_seal(path) == "report"
    if not content.startswith(b"<"):
        with Pillow.open(path) as ours, Pillow.open(io.BytesIO(content)) as plain:
            assert ours.tobytes() == plain.tobytes()
    path.write_bytes(whole[:18] + bytes([whole[18] ^ 1]) + whole[19:])
    assert seals.read_seal(path) == seals.BROKEN


@pytest.mark.parametrize("other", [photo(), seals.sealed(photo(), FIT_PICTURE.name)], ids=len)
def test_the_picture_gives_way_to_a_photo_and_to_a_calibration(cli, refused, scan, other):
    Path("iron.png").write_bytes(other)
    for _ in range(2):
        outcome = cli("run", scan, "-o", "iron.mdf", *OPTIONS)
        assert (outcome.status, Path("iron.png").read_bytes()) == (0, other)
        assert "Wrote iron.mdf.png" in outcome.out
        assert "iron.png is another file and is kept" in outcome.err
    Path("iron.mdf.png").write_bytes(other)
    assert "iron.mdf.png: is not known as" in refused("run", scan, "-o", "iron.mdf", *OPTIONS)


def test_an_unsealed_picture_does_not_become_ours_by_the_image_beside_it(cli, scan):
    kept = Path(shutil.copy(FORMATS / "picture-2.png", "a.png")).read_bytes()
    for _ in range(2):
        outcome = cli("run", scan, "-o", "a.mdf", *OPTIONS)
        assert outcome.out.splitlines()[:2] == ["Wrote a.mdf", "Wrote a.mdf.png"]
        assert Path("a.png").read_bytes() == kept


def test_a_rerun_replaces_or_removes_its_picture_and_names_an_old_export(cli, scan):
    cli("run", scan, "-o", "a.mdf", "--export", "a.nii", *OPTIONS)
    first = Path("a.png").read_bytes()
    outcome = cli("run", scan, "-o", "a.mdf", *OPTIONS, "--set=grid.size=12")
    assert Path("a.png").read_bytes() != first
    assert "a.nii was not updated" in outcome.err
    cli("run", scan, "-o", "a.mdf", *OPTIONS, "--set=output.picture=false")
    assert {path.name for path in Path().iterdir()} == {"a.mdf", "a.nii"}


def test_the_truths_of_earlier_releases_are_recognised():
    assert all(TRUTH.matches(FORMATS / f"truth-{version}.h5") for version in (1, 2))


@pytest.mark.parametrize("content", [b"notes", (FORMATS / "image-2.mdf").read_bytes()], ids=len)
def test_kept_stages_and_truths_replace_nothing_else(refused, scan, content):
    Path("core.h5").write_bytes(content)
    assert "core.h5: is not known as" in refused("run", scan, "-o", "a.mdf", "--keep", ".")
    Path("a.truth.h5").write_bytes(content)
    assert "a.truth.h5: is not known as" in refused("simulate", "-o", "a.mdf")


@pytest.mark.parametrize("name", ["summary.csv", "scan.html", "scan.mdf", "sweep.csv", "sheet.png"])
def test_batches_and_sweeps_replace_nothing_else(refused, scan, name):
    Path(name).write_text("scan,image,status,weight,message\n")
    is_sweep = name.startswith(("sweep", "sheet"))
    command = ["sweep", "--vary=adapt.tau=0,1us"] if is_sweep else ["batch", "--reports"]
    assert f"{name}: is not known as" in refused(*command, scan, "-o", ".")


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    page = tmp_path / "a.html"
    with pytest.raises(InputError, match="would be lost"), Outputs([page], (), {page: REPORT}):
        page.write_text("mine")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_sweep_without_a_truth_removes_the_earlier_scores(tmp_path):
    for scored in (True, False):
        table, *figures = paths = sweep_paths(tmp_path, scored)
        with Outputs(paths, (), sweep_kinds(tmp_path)) as outputs:
            outputs.write(table, "scan,adapt.tau,status,verdict,message\n")
            for figure in figures:
                outputs.write(figure, photo())
        assert sorted(tmp_path.iterdir()) == sorted(paths)


def test_a_batch_makes_the_report_and_the_exports_of_a_replaced_image_again(cli):
    scan = write("a.mdf", scan_values())
    batch_of_one(scan, reports=True)
    made = [Path(f"out/a.{ending}") for ending in ("nii.gz", "tif", "gif", "dcm")]
    cli("export", "out/a.mdf", *(f"-o{path}" for path in made))
    exported = nibabel.load("out/a.nii.gz")
    labels = nibabel.Nifti1Image(1.0 * (exported.get_fdata() > 0), None, exported.header)
    nibabel.save(labels, "out/a.nii")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}

    cells = batch_of_one(scan, **{"grid.size": 12})
    unchanged = [path.name for path in Path("out").iterdir() if path.read_bytes() == before[path]]
    assert unchanged == ["a.nii"]
    assert "a.nii was edited or shows only part" in cells["message"]
    image = mpirecon.load("out/a.mdf").data[0]
    np.testing.assert_array_equal(nibabel.load("out/a.nii.gz").dataobj, image)


def test_the_summary_keeps_the_rows_of_other_scans_whose_images_remain(tmp_path):
    def row(name, status="done", **cells):
        (tmp_path / f"{name}.mdf").touch()
        image = "" if status == "failed" else f"{name}.mdf"
        return {"scan": str(tmp_path / f"{name}.mdf"), "image": image, "status": status, **cells}

    first = [row("a"), row("=b", phase=-1.5e-6), row("c"), row("d", "failed"), row("e", "failed")]
    write_summary(tmp_path, first, [f"{name}.mdf" for name in ("a", "=b", "c", "d", "e")])
    (tmp_path / "c.mdf").unlink()
    write_summary(tmp_path, [row("a", "failed"), row("e")], ["a.mdf", "e.mdf"])
    _, rows = read_csv(tmp_path / "summary.csv")
    assert [(Path(row["scan"]).stem, row["status"], row["phase"]) for row in rows] == [
        ("=b", "done", -1.5e-6),
        ("d", "failed", ""),
        ("a", "failed", ""),
        ("e", "done", ""),
    ]


@given(st.lists(st.floats() | st.text("'=-+1.e, ä\"\n"), min_size=2, max_size=2))
def test_a_table_that_is_read_and_written_again_stays_the_same(tmp_path, cells):
    text = as_csv(["a", "b"], [dict(zip("ab", cells, strict=True))])
    (tmp_path / "table.csv").write_text(text, "utf-8")
    assert as_csv(*read_csv(tmp_path / "table.csv")) == text
