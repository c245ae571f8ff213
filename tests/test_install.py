"""Which PyTorch an install takes, with a stand-in for pip, and what works without any."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from mpirecon import InputError
from mpirecon.numerics.denoisers import learned
from tests.conftest import ROOT

PIP = """#!/bin/sh
if [ "$1" = config ]; then echo "$CONFIGURED"; exit; fi
echo "$*" >> calls
case "$*" in *$AVAILABLE) exit 0;; esac
exit 1
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there is PyPI's build the large one")
@pytest.mark.parametrize(
    ("configured", "has_gpu", "available", "calls", "takes_cpu_build"),
    [
        ("", False, "==2.13.0", 1, True),
        ("", True, "==2.13.0", 1, False),
        ("global.find-links='/wheels'", False, "<3", 2, False),
        ("", False, "nothing", 2, True),
    ],
)
def test_the_source_and_the_version(
    tmp_path, configured, has_gpu, available, calls, takes_cpu_build
):
    for name in ["pip", "nvidia-smi"][: 1 + has_gpu]:
        (tmp_path / name).write_text(PIP)
        (tmp_path / name).chmod(0o755)
    for name in ("uname", "grep"):
        os.symlink(shutil.which(name), tmp_path / name)
    given = {"PATH": str(tmp_path), "CONFIGURED": configured, "AVAILABLE": available}
    script = ["/bin/sh", ROOT / "tools" / "install_torch.sh", "pip"]
    subprocess.run(script, cwd=tmp_path, env=given, check=True)
    made = (tmp_path / "calls").read_text().splitlines()
    assert ["/whl/cpu" in call for call in made] == [takes_cpu_build] * calls


def test_without_torch_only_drunet_and_cuda_are_refused(monkeypatch, refused, scan):
    monkeypatch.setattr(learned, "find_spec", lambda name: None)
    monkeypatch.setitem(sys.modules, "torch", None)
    assert learned.bundled("cpu", 1, heavy=True)(np.ones((1, 8, 8)), np.ones(1)).shape == (1, 8, 8)
    with pytest.raises(InputError, match="--device cuda needs PyTorch"):
        learned.bundled("cuda", 1, heavy=False)
    assert "needs PyTorch" in refused("run", scan, "-oa.mdf", "--set=deconvolve.denoiser=drunet")
