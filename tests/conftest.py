import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from mpirecon.cli.main import main
from mpirecon.commands.inputs import open_signal
from mpirecon.config.loading import build_config, mapping_layer
from mpirecon.context import Context
from mpirecon.pipeline import Pipeline
from tests import reference

ROOT = Path(__file__).parents[1]
DIAMETER = {"particles.diameter": 20e-9}
KNOWN = {
    "adapt.tau": 2e-6,
    "preprocess.delay": 0,
    "preprocess.phase": 0,
    "preprocess.gain": 1,
} | DIAMETER
"""The truth about `reference.scan_values()`."""
QUICK = DIAMETER | {"grid.size": 20, "deconvolve.denoiser": "tv", "deconvolve.iterations": 30}
"""A small image, and no search for the tracer."""
FINE_ENOUGH = QUICK | {"grid.size": 26}
"""Its voxels leave too little of `scan` unexplained to bear on the verdict."""

if not find_spec("torch") and not os.environ.get("MPIRECON_NEED_TORCH"):
    collect_ignore = [
        str(path)
        for path in Path(__file__).parent.rglob("test_*.py")
        if re.search(
            r"^(import torch|from tests.* stand_ins|from tests.stand_ins)", path.read_text(), re.M
        )
    ]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def sets(parameters):
    return [f"--set={key}={value}" for key, value in parameters.items()]


def make(*arguments):
    """Its output. With this environment taken as ready, make installs nothing."""
    command = ["make", *arguments, f"BIN={Path(sys.executable).parent}", "READY="]
    return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout


def config_of(parameters):
    return build_config(mapping_layer(parameters, "test"))


def preprocessed(scan, parameters=None, background=None):
    """The coil signal with its estimates, its spectra in memory, and the warnings."""
    context = Context()
    with ExitStack() as files:
        config = config_of(DIAMETER | (parameters or {}))
        signal, _ = open_signal(files, scan, background, config, context)
        pipeline = Pipeline(signal, config, context)
        chain = pipeline.estimates.chain.response(signal.sequence.omega)
        coil = replace(
            signal, noise=signal.noise / abs(chain), findings=pipeline.findings("preprocess")
        )
        return coil, signal.spectra.all() / chain, context.warnings


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Empty at the start, and shared by all workers, so that each table is computed once."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    os.environ["MPIRECON_DEBUG"] = "1"  # an unexpected error fails the test with its traceback


@pytest.fixture(scope="session")
def scan(tmp_path_factory):
    """Two points, from the independent scanner."""
    return reference.write(tmp_path_factory.mktemp("scan") / "scan.mdf", reference.scan_values())


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)  # restored after the test

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mpirecon", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def refused(cli, tmp_path):
    """Run a command that must exit 2 with one error and leave no file. Returns the error."""

    def run(*arguments):
        before = set(tmp_path.rglob("*"))
        outcome = cli(*arguments)
        errors = [line for line in outcome.err.splitlines() if line.startswith("error: ")]
        assert (outcome.status, len(errors)) == (2, 1), outcome
        assert set(tmp_path.rglob("*")) == before
        return errors[0]

    return run
