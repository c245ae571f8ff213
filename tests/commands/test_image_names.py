"""Each scan has one image and one row, in whatever order batches reach a folder."""

import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import h5py
import pytest

from mpirecon.commands.study import batch
from mpirecon.commands.study.scan_list import list_scans
from mpirecon.commands.study.summary import SUMMARY
from mpirecon.io.formats.image_file import PROVENANCE
from mpirecon.io.formats.provenance import Provenance


class Stamping:
    """Stands in for the workers, and writes only what an image records of its scan."""

    def started(self):
        return nullcontext(self.run)

    def run(self, function, items):
        for index, item in enumerate(items):
            with h5py.File(item.targets.image, "w") as file:
                Provenance().then("", [item.scan]).write(file, PROVENANCE)
            yield index, {"status": "done", "message": ""}


def run(*sources, study="study"):
    out = Path(study, "out")
    entries = list_scans([f"{study}/{source}" for source in sources], None)
    batch.run_batch(batch.plan(entries, out, {}, {}, False, False, ""), out, Stamping())
    rows = sorted((row["image"], Path(row["scan"]).parent.name) for row in SUMMARY.read(out))
    assert sorted(os.listdir(out)) == [*dict(rows), "summary.csv"]
    return rows


@pytest.fixture(autouse=True)
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day in ("mon", "fri"):
        Path("study", day).mkdir(parents=True)
        Path("study", day, "1.mdf").write_text(day)


def test_a_scan_keeps_the_name_that_it_got_first():
    run("mon")
    for sources in (["fri"], ["mon", "fri"], ["mon"]):
        assert run(*sources) == [("1.mdf", "mon"), ("fri_1.mdf", "fri")]


def test_also_after_a_joint_batch_and_in_a_copy_of_the_study():
    both = run("mon", "fri")
    assert run("fri") == both == [("fri_1.mdf", "fri"), ("mon_1.mdf", "mon")]
    shutil.copytree("study", "copy")
    assert run("fri", study="copy") == both


def test_an_interrupted_batch_keeps_its_names_when_the_study_moves():
    row = {"scan": os.path.abspath("study/mon/1.mdf"), "image": "1.mdf", "status": "pending"}
    SUMMARY.update(Path("study/out"), lambda rows: [row])
    Path("study").rename("moved")
    assert run("mon", study="moved") == [("1.mdf", "mon")]


def test_an_image_outlives_its_scan_and_the_summary():
    run("mon")
    image = Path("study/out/1.mdf").read_bytes()
    shutil.rmtree("study/mon")
    Path("study/out/summary.csv").unlink()
    entries = list_scans(["study/fri"], None)
    (item,) = batch.plan(entries, Path("study/out"), {}, {}, False, True, "")
    assert (item.targets.image.name, Path("study/out/1.mdf").read_bytes()) == ("fri_1.mdf", image)


@pytest.mark.parametrize("moment", [0, 1])
def test_a_batch_that_runs_while_another_writes_its_summary(monkeypatch, moment):
    calls = []

    def overlap(descriptor):
        calls.append(descriptor)
        if len(calls) == moment + 1:
            entries, out = list_scans(["study/fri"], None), Path("study/out")
            batch.run_batch(batch.plan(entries, out, {}, {}, False, False, ""), out, Stamping())

    monkeypatch.setattr(os, "fsync", overlap)
    first, second = ("fri", "mon")[:: 1 - 2 * moment]
    assert run("mon") == [("1.mdf", first), (f"{second}_1.mdf", second)]
