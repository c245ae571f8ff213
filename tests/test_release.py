"""The version, in a checkout and in what is built from it."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from mpirecon.version import UNTAGGED, code_checksum, version_of
from tests.conftest import ROOT

HASH = "1a2b3c4" + "d" * 33
BUILT_FROM = ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE", ".gitattributes")


@pytest.mark.parametrize(
    ("described", "expected"),
    [
        ("v0.3.0-0-g1a2b3c4", "0.3.0"),
        ("v0.3.0-0-g1a2b3c4-dirty", "0.3.0+g1a2b3c4.dirty"),
        ("v1.2-12-g1a2b3c4d", "1.2.post12+g1a2b3c4"),
        ("1a2b3c4", f"{UNTAGGED}+g1a2b3c4"),
        (f"v0.3.0 {HASH}", "0.3.0"),  # as `git archive` fills in the stamp
        (f"v0.3.0-2-g1a2b3c4 {HASH}", "0.3.0.post2+g1a2b3c4"),
        (HASH, f"{UNTAGGED}+g1a2b3c4"),
        ("$Format:%H$", UNTAGGED),
        ("", UNTAGGED),
    ],
)
def test_the_version_of_what_git_says(described, expected):
    assert version_of(described) == expected


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_wheel_names_its_commit_even_when_built_from_an_archive(tmp_path):
    def run(folder, *command):
        own = {k: v for k, v in os.environ.items() if not k.startswith(("GIT_", "PYTHONPATH"))}
        done = subprocess.run(command, cwd=folder, env=own, stdout=subprocess.PIPE, check=True)
        return done.stdout.decode().strip()

    def installed(folder):
        run(folder, sys.executable, "-m", "hatchling", "build", "-t", "wheel")
        (wheel,) = (folder / "dist").iterdir()
        with zipfile.ZipFile(wheel) as content:
            content.extractall(site := folder / "site")
        assert (site / "mpirecon/py.typed").exists() and any(site.glob("*/licenses/LICENSE"))
        assert code_checksum(site / "mpirecon") == code_checksum(source / "mpirecon")
        said = run(site, sys.executable, "-c", "import mpirecon; print(mpirecon.__version__)")
        assert wheel.name.startswith(f"mpirecon-{said}-")
        return said

    source = Path(tmp_path, "source")
    for name in ("mpirecon", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=lambda *_: ["__pycache__"])
    for name in BUILT_FROM:
        shutil.copy(ROOT / name, source)
    (source / "mpirecon/version.txt").write_text("$Format:%(describe:tags,match=v[0-9]*) %H$\n")
    assert installed(shutil.copytree(source, tmp_path / "plain")) == UNTAGGED

    commit = "-c user.name=test -c user.email= -c commit.gpgsign=false commit --allow-empty -qm a"
    for command in ("init -q", "add .", commit, "tag v1.2.0", commit, "archive -o ../a.zip HEAD"):
        run(source, "git", *command.split())
    shutil.unpack_archive(tmp_path / "a.zip", tmp_path / "archive")
    expected = f"1.2.0.post1+g{run(source, 'git', 'rev-parse', 'HEAD')[:7]}"
    assert installed(source) == installed(tmp_path / "archive") == expected
