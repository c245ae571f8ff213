"""Caches may save time, but never change a result or stop a run."""

import os
import shutil
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpirecon.commands.study import batch
from mpirecon.commands.study.scan_list import list_scans
from mpirecon.config.loading import mapping_layer
from mpirecon.context import Context
from mpirecon.io import matrices
from mpirecon.io.formats.image_file import PROVENANCE
from mpirecon.io.store import cache
from mpirecon.io.store.cache import DiskCache
from mpirecon.io.store.keys import digest
from mpirecon.version import PACKAGE, code_checksum
from tests import two_sizes
from tests.commands.test_side_outputs import batch_of_one
from tests.conftest import ROOT

PLAIN = st.recursive(
    st.none() | st.integers(0, 2) | st.text("a;'1", max_size=2),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=4,
)


@dataclass
class Holder:
    value: object


@given(st.lists(PLAIN, min_size=2, max_size=12))
def test_keys_are_equal_when_their_values_are(values):
    for first in values:
        assert [digest(first) == digest(x) for x in values] == [first == x for x in values]


def test_keys_that_look_alike_differ():
    long = np.zeros(5000)
    keys = [[{"a": 1}], [{"a": 2}], Holder(1), Holder(2), 1, 1.0, "1", long, long.reshape(2, -1)]
    keys += [long.view(np.int64), np.where(np.arange(5000) == 2500, 1e-300, long)]
    assert len({*map(digest, keys)}) == len(keys)


@pytest.mark.parametrize("item", [object(), abs, {1}, np.array([{}]), Holder(Path())], ids=type)
def test_what_has_no_plain_value_is_refused(item):
    with pytest.raises(TypeError, match="cache key"):
        digest([item])


def test_an_edit_of_the_code_or_the_weights_changes_the_checksum(tmp_path):
    copy = Path(shutil.copytree(PACKAGE, tmp_path / "copy", ignore=lambda *_: ["__pycache__"]))
    sums = [code_checksum.__wrapped__(copy)]
    for name in ("physics/langevin.py", "numerics/denoisers/bundled.npz"):
        with (copy / name).open("ab") as file:
            file.write(b"\n")
        sums.append(code_checksum.__wrapped__(copy))
    assert (sums[0], len(set(sums))) == (code_checksum.__wrapped__(), 3)


def test_other_code_reuses_no_entry_and_no_image(tmp_path, monkeypatch, scan):
    monkeypatch.chdir(tmp_path)
    for code, value in (("old", 1), ("new", 2)):
        monkeypatch.setattr(cache, "code_checksum", lambda code=code: code)
        assert DiskCache(tmp_path)(["key"], lambda x=value: {"x": np.array(x)})["x"] == value
    assert [batch_of_one(scan)["status"] for _ in range(2)] == ["done", "skipped"]
    with h5py.File("out/scan.mdf", "a") as file:
        del file[f"{PROVENANCE}/code"]
        file[f"{PROVENANCE}/code"] = "old"
    assert batch_of_one(scan)["status"] == "done"


def test_jobs_that_start_together_compute_an_entry_once(tmp_path):
    calls, results = [], []

    def compute():
        calls.append(time.sleep(0.2))
        return {"x": np.array(3)}

    def job():
        results.append(DiskCache(tmp_path)(["key"], compute)["x"])

    threads = [threading.Thread(target=job) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert (len(calls), results, len([*tmp_path.iterdir()])) == (1, [3] * 4, 1)


@pytest.mark.slow
def test_a_batch_reads_its_system_matrix_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matrix, reads, read = two_sizes.write_matrix(Path("robot.mdf")), [], matrices.measured_rows
    monkeypatch.setattr(matrices, "measured_rows", lambda *given: reads.append(1) or read(*given))
    with h5py.File(matrix, "a") as file:
        del file["calibration/deltaSampleSize"]  # which earns each image a warning
    shutil.copy(two_sizes.write(Path("a.mdf"), two_sizes.letter()), "b.mdf")
    settings = {"particles.system_matrix": "robot.mdf", "grid.size": 12, "output.picture": False}
    scans, layer = list_scans(["?.mdf"], None), mapping_layer(settings, "test")
    items = batch.plan(scans, Path("out"), {}, layer, False, False, "")

    def cells(item):
        return batch.process(item, Context(cache=DiskCache(tmp_path))) | {"seconds": 0}

    first, second = map(cells, items)
    assert (len(reads), second) == (1, first)
    assert "sample" in first["message"]
    with h5py.File(matrix, "a") as file:
        file["measurement/data"][...] *= 2
    assert (cells(items[0])["amount"], len(reads)) == (pytest.approx(first["amount"] / 2, 0.02), 2)


KERNEL = """
from mpirecon.physics.compiling import compiled
@compiled()
def double(x):
    return 2 * x
"""
DAMAGING = """
import importlib, pathlib, shutil, kernel
def check(hits):
    importlib.reload(kernel)
    assert (kernel.double(2), sum(kernel.double.stats.cache_hits.values())) == (4, hits)
check(0), check(1)
for ending, damaged in [
    ("nbi", lambda data: b""),
    ("nbc", lambda data: data[:50]),
    ("nbc", lambda data: data[:3000] + bytes(200) + data[3200:]),
]:
    (file,) = pathlib.Path("numba").rglob("*." + ending)
    file.write_bytes(damaged(file.read_bytes()))
    check(0), check(1)
shutil.rmtree("numba")
for name in ("numba", "__pycache__", "home"):  # files where the folders would be stop root too
    pathlib.Path(name).touch()
check(0), check(0)
"""


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_of_compiled_code_only_costs_time(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    places = homes | {"NUMBA_CACHE_DIR": str(tmp_path / "numba"), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-B", "-c", DAMAGING]
    subprocess.run(command, cwd=tmp_path, env=os.environ | places, check=True)
