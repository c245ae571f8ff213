"""Samples that lie in other files, are compressed, or were not written in full."""

import errno
import hashlib
import json
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest

from mpirecon.commands.inputs import input_files
from mpirecon.errors import OutputError
from mpirecon.io.scans import open_scan, source_files
from mpirecon.io.store import atomic
from mpirecon.io.store.downloads import DRUNET
from tests.conftest import KNOWN, QUICK, config_of, sets
from tests.reference import SAMPLES, scan_values, write

DATA, TF = "measurement/data", "acquisition/receiver/transferFunction"
BASE = scan_values()
TIME = BASE[DATA]


def assert_same_samples(path):
    with open_scan(path) as scan:
        spectra = scan.recording.read(np.arange(8), slice(None))
    np.testing.assert_allclose(spectra, np.fft.rfft(TIME) / SAMPLES)
    return scan


def linked(folder):
    write(folder / "a.h5", {"data": TIME})
    write(folder / "scan.mdf", BASE | {DATA: h5py.ExternalLink("a.h5", "/data")})
    return ["a.h5"]


def moved(folder):
    """HDF5 looks beside the scan for a file that is no longer at its absolute path."""
    write(folder / "a.h5", {"data": TIME})
    write(folder / "scan.mdf", BASE | {DATA: h5py.ExternalLink("/old/place/a.h5", "/data")})
    return ["a.h5"]


def chained(folder):
    own = {name: value for name, value in BASE.items() if name.startswith("measurement")}
    write(folder / "b.h5", {"data": TIME})
    write(
        folder / "a.h5", own | {DATA: h5py.SoftLink("/x"), "x": h5py.ExternalLink("b.h5", "data")}
    )
    link = {"measurement": h5py.ExternalLink("a.h5", "/measurement")}
    write(folder / "scan.mdf", BASE | dict.fromkeys(own) | link)
    return ["a.h5", "b.h5"]


def virtual(folder):
    layout = h5py.VirtualLayout(TIME.shape, TIME.dtype)
    for name, frames in (("a.h5", slice(0, 2)), ("b.h5", slice(2, 8))):
        write(folder / name, {"data": TIME[frames]})
        layout[frames] = h5py.VirtualSource(name, "data", TIME[frames].shape)
    with h5py.File(write(folder / "scan.mdf", BASE | {DATA: None}), "a") as file:
        file.create_virtual_dataset(DATA, layout)
    return ["a.h5", "b.h5"]


def raw(folder):
    TIME.tofile(folder / "a.bin")
    with h5py.File(write(folder / "scan.mdf", BASE | {DATA: None}), "a") as file:
        storage = [(os.path.abspath(folder / "a.bin"), 0, TIME.nbytes)]
        file.create_dataset(DATA, TIME.shape, TIME.dtype, external=storage)
    return ["a.bin"]


def linked_transfer_function(folder):
    write(folder / "a.h5", {"curve": BASE[TF]})
    write(folder / "scan.mdf", BASE | {TF: h5py.ExternalLink("a.h5", "curve")})
    return ["a.h5"]


@pytest.mark.parametrize("store", [linked, moved, chained, virtual, raw, linked_transfer_function])
def test_other_files_are_read_protected_and_missed(refused, store):
    (folder := Path("elsewhere")).mkdir()
    others, scan = [folder / name for name in store(folder)], folder / "scan.mdf"
    assert_same_samples(scan)
    assert {path.name for path in source_files(scan)} == {path.name for path in (scan, *others)}
    assert "is an input" in refused("run", scan, "-o", others[-1])
    others[-1].unlink()
    assert f"{others[-1]}, which is missing" in refused("run", scan, "-o", "out.mdf")


@pytest.mark.parametrize("store", [linked, virtual])
def test_a_linked_file_without_the_samples_is_named(refused, store):
    store(Path())
    write("a.h5", {"other": 1})
    assert "a.h5, which has no" in refused("run", "scan.mdf", "-o", "out.mdf")


def test_links_that_no_image_needs_may_dangle_or_circle(tmp_path):
    links = {"_notes": h5py.ExternalLink("gone.h5", "/"), "_self": h5py.SoftLink("/")}
    links["_again"] = h5py.ExternalLink("scan.mdf", "/")
    path = write(tmp_path / "scan.mdf", BASE | links)
    assert_same_samples(path)
    assert source_files(path) == [path]


@pytest.mark.slow
def test_linked_samples_are_hashed_and_a_batch_notices_their_change(cli):
    linked(Path())
    batch = ["batch", "scan.mdf", "-o", "out", *sets(KNOWN | QUICK | {"output.picture": False})]
    assert "done" in cli(*batch).err
    assert "skipped" in cli(*batch).err
    write("a.h5", {"data": 2 * TIME})
    assert "skipped" not in cli(*batch).err
    hashes = json.loads(cli("inspect", "out/scan.mdf", "--json").out)["provenance"]["inputs"]
    assert hashes[os.path.abspath("a.h5")] == hashlib.sha256(Path("a.h5").read_bytes()).hexdigest()


def test_weights_tracers_and_matrices_are_inputs(tmp_path):
    linked(tmp_path)
    tracer, weights = tmp_path / "tracer.yaml", tmp_path / "own.pth"
    drunet = {"deconvolve.denoiser": "drunet"}
    own = {"deconvolve.drunet_weights": weights}
    assert input_files(config_of(drunet)) == [DRUNET.path]
    assert input_files(config_of(drunet | own)) == [weights]
    assert input_files(config_of(own)) == []
    assert input_files(config_of(drunet), sections=("preprocess",)) == []
    tracer.write_text("format: 1\nkinds:\n  - {diameter: 20 nm}\n")
    assert tracer in input_files(config_of({"particles.tracer": tracer}))
    matrix = config_of({"particles.system_matrix": tmp_path / "scan.mdf"})
    assert input_files(matrix) == [tmp_path / "scan.mdf", tmp_path / "a.h5"]


@pytest.mark.parametrize("name", ["Blosc", "Blosc2", "Zstd", "LZ4", "Bitshuffle"])
def test_compression(tmp_path, name):
    with h5py.File(write(tmp_path / "scan.mdf", BASE | {DATA: None}), "a") as file:
        file.create_dataset(DATA, data=TIME, **getattr(hdf5plugin, name)())
    assert_same_samples(tmp_path / "scan.mdf")


def test_the_program_loads_the_filters_itself(tmp_path):
    code = f"import h5py, mpirecon.io.scans; assert h5py.h5z.filter_avail({hdf5plugin.BLOSC_ID})"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_an_unknown_filter_is_named(refused):
    with h5py.File(write("scan.mdf", BASE | {DATA: None}), "a") as file:
        options = {"chunks": TIME.shape, "compression": 511, "allow_unknown_filter": True}
        data = file.create_dataset(DATA, TIME.shape, "f8", **options)
        data.id.write_direct_chunk((0, 0, 0, 0), b"packed")
    assert "needs the HDF5 filter 511" in refused("run", "scan.mdf", "-o", "out.mdf")


@pytest.mark.parametrize("swmr", [True, False])
def test_a_file_whose_writer_died(refused, scan, swmr):
    code = (
        f"import h5py, os; old = h5py.File({str(scan)!r})\n"
        "new = h5py.File('died.mdf', 'w', libver='latest')\n"
        "for name in old: old.copy(name, new)\n"
        f"if {swmr}: new.swmr_mode = True\n"
        "new.flush(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    if swmr:
        assert "not closed" in assert_same_samples(Path("died.mdf")).notes[0]
    else:
        assert "h5clear -s" in refused("run", "died.mdf", "-o", "out.mdf")
    assert "it is kept" in refused("run", scan, "-o", "died.mdf")


@pytest.mark.parametrize("chunks", [None, (1, 1, 3, SAMPLES)])
def test_millions_of_unwritten_frames_are_refused_unread(cli, refused, chunks):
    flags = "measurement/isBackgroundFrame"
    with h5py.File(write("scan.mdf", BASE | {DATA: None, flags: None}), "a") as file:
        data = file.create_dataset(DATA, (30_000_000, 1, 3, SAMPLES), "f4", chunks=chunks)
        file.create_dataset(flags, 30_000_000, "i1")
        if chunks:
            data[:8] = TIME
    cause = "has shape (30000000, 1, 3, 1632), but only 0% of that was written"
    assert cause in refused("run", "scan.mdf", "-o", "out.mdf")
    tracemalloc.start()
    assert cause in cli("inspect", "scan.mdf").out
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_a_full_disk_is_called_that(tmp_path, monkeypatch):
    target, full = tmp_path / "out.h5", OSError(errno.ENOSPC, "No space left on device")

    def no_space(*_):
        raise full

    def fails(write):
        with pytest.raises(OutputError, match="the disk is full"), atomic.Outputs([target]) as out:
            write(out)
        assert list(tmp_path.iterdir()) == []

    def short_write(outputs):
        with outputs.writing(target):
            raise OSError("4096 requested and 0 written")

    def read_back(outputs):
        with outputs.hdf5(target):
            raise RuntimeError("bad object header version number")

    monkeypatch.setattr(atomic, "_FULL_BELOW_BYTES", np.inf)
    fails(short_write)
    monkeypatch.setattr(atomic._DeferredErrorFile, "_error", full)
    fails(read_back)
    monkeypatch.setattr(Path, "touch", no_space)
    fails(lambda outputs: None)
