import json
import os
import re
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpirecon
from mpirecon.io.store.cache import DiskCache
from tests.conftest import KNOWN, QUICK, sets
from tests.reference import scan_values, write

COMMAND = [sys.executable, "-m", "mpirecon"]


@pytest.mark.parametrize("room", [1000, 30_000, 80_000])
@pytest.mark.slow
def test_a_full_disk_leaves_the_old_output(scan, tmp_path, room):
    (tmp_path / "out.mdf").write_text("old")
    done = subprocess.run(
        [*COMMAND, "run", scan, "-o", "out.mdf", "-q", *sets(KNOWN | QUICK)],
        cwd=tmp_path,
        env=os.environ | {"PATH": ""},  # git, asked for the version, would die and leave its lock
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert "out.mdf: could not be written" in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.slow
def test_a_kill_while_writing_leaves_the_old_output(tmp_path, how):
    write(tmp_path / "scan.mdf", scan_values(frames=2000))
    (tmp_path / "out.mdf").write_text("old")
    parameters = KNOWN | {"deconvolve.denoiser": "tv", "preprocess.frames_per_image": 1}
    with subprocess.Popen(
        [*COMMAND, "run", "scan.mdf", "-o", "out.mdf", "-q", *sets(parameters)], cwd=tmp_path
    ) as process:
        while not any(path.stat().st_size for path in tmp_path.glob(".partial-*out.mdf")):
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(how)
    assert (tmp_path / "out.mdf").read_text() == "old"
    assert bool([*tmp_path.glob(".partial-*")]) == (how == signal.SIGKILL)


SIGNAL_IN_A_FINALISER = """
import signal, sys, weakref
from mpirecon.cli.main import main
from mpirecon.io.store.atomic import Outputs

def write(*given, write=Outputs.write):
    weakref.finalize(set(), signal.raise_signal, {})
    write(*given)

Outputs.write = write
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


@pytest.mark.parametrize(("how", "status"), [(signal.SIGTERM, 1), (signal.SIGINT, 130)])
@pytest.mark.slow
def test_a_signal_that_lands_in_a_finaliser_still_stops_the_run(scan, tmp_path, how, status):
    code = SIGNAL_IN_A_FINALISER.format(int(how))
    done = subprocess.run(
        [sys.executable, "-c", code, "run", scan, "-o", "out.mdf", "-q", *sets(KNOWN | QUICK)],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == status
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_progress_bars_only_on_a_terminal(cli, scan):
    arguments = ["run", scan, "-o", "out.mdf", *sets(KNOWN | QUICK)]
    outcome = cli(*arguments)
    assert outcome.status == 0 and "\x1b" not in outcome.err
    command = [*COMMAND, *arguments]
    reader, terminal = os.openpty()
    shown = b""
    with (
        subprocess.Popen(
            command, stderr=terminal, stdout=subprocess.PIPE, env=os.environ | {"TERM": "xterm"}
        ),
        open(reader, "rb", 0) as screen,
    ):
        os.close(terminal)
        with pytest.raises(OSError, match="Input/output"):  # how a terminal ends
            while part := screen.read(4096):
                shown += part
    assert re.search(rb"Deconvolving .*\d%", shown)


def test_compare_against_closed_forms(cli, refused):
    truth = np.zeros((1, 10, 8, 1))
    truth[0, 2:5, 3:6] = 2
    fov = {"fieldOfView": [0.01, 0.008, 0.001]}
    write("truth.h5", fov | {"concentration": truth})
    write("offset.h5", fov | {"concentration": truth + 0.2})
    write("finer.h5", fov | {"concentration": 7 * truth.repeat(3, 1).repeat(3, 2)})
    write("series.h5", fov | {"concentration": truth.repeat(2, 0)})
    scores = json.loads(
        cli("compare", "offset.h5", "truth.h5", "--absolute", "--json", "-o", "d.png").out
    )
    assert scores["psnr"] == pytest.approx(20)
    assert Path("d.png").stat().st_size > 5000
    scores = json.loads(cli("compare", "finer.h5", "truth.h5", "--json").out)
    assert (scores["scale"], scores["ssim"]) == pytest.approx((1 / 7, 1))
    assert [
        cli("compare", "offset.h5", "truth.h5", "--absolute", "--min-psnr", limit).status
        for limit in (19, 21)
    ] == [0, 1]
    assert "has 1 frame and the image 2" in refused("compare", "series.h5", "truth.h5")


def test_a_newer_image_is_refused(cli, refused, scan):
    cli("run", scan, "-o", "out.mdf", *sets(KNOWN | QUICK))
    assert "this is an image" in refused("run", "out.mdf", "-o", "again.mdf")
    with h5py.File("out.mdf", "a") as file:
        file["reconstruction/_formatVersion"][()] = 99
    assert "upgrade" in refused("export", "out.mdf", "-o", "out.nii")
    assert "upgrade" in cli("inspect", "out.mdf").out


def test_the_cache_is_reused_rebuilt_and_bounded(tmp_path):
    computed = []

    def fetch(key):
        def compute():
            computed.append(key)
            return {"values": np.full(1000, key)}

        assert (
            DiskCache(tmp_path, 30_000)([np.array([key]), "model"], compute)["values"] == key
        ).all()

    fetch(1.0), fetch(1.0)
    assert computed == [1]
    (entry,) = tmp_path.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:4000], whole[:4000] + b"x" + whole[4001:]):
        entry.write_bytes(damaged)
        fetch(1.0)
    assert computed == [1] * 4
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fetch, np.arange(60) % 7 * 1.0))
    fetch(9.0)
    assert 0 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 30_000


@pytest.mark.parametrize("data_term", ["signal", "kernels"])
@pytest.mark.slow
def test_the_cache_never_changes_a_result(scan, tmp_path, monkeypatch, data_term):
    base = (
        KNOWN
        | QUICK
        | {
            "grid.size": 12,
            "deconvolve.data_term": data_term,
            "core.gamma": 1e-6,
            "core.weighting": "none",
        }
    )
    changes = [
        {},
        {},
        {"particles.temperature": 310},
        {"preprocess.flip_axes": "x"},
        {"grid.center": 1e-3},
        {"deconvolve.cut_percent": 20},
        {"core.regularizer_order": 1},
    ]
    (tmp_path / "file").touch()
    images = {}
    for folder in ("cache", "file"):  # the second cannot hold a cache
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / folder))
        images[folder] = [
            mpirecon.reconstruct(scan, parameters=base | change).data for change in changes
        ]
    np.testing.assert_allclose(images["cache"], images["file"], atol=1e-6 * np.max(images["file"]))
    assert [*tmp_path.glob("cache/mpirecon/*/*.npz")]
