"""The manual's commands and examples run as they are written."""

import csv
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import mpirecon
from mpirecon.commands.study.sweep_axes import TAU_KEYS
from mpirecon.config.model import KEYS, SECTIONS
from tests.conftest import ROOT, make
from tools.parameter_page import manual_page

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NAMED = {page.stem: page for page in PAGES}
SAMPLE = ROOT / "data-samples" / "spiral.mdf"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, check=True)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
def test_make_demo(tmp_path):
    assert "make demo" in blocks(PAGES[0], "sh")[0]
    picture = re.search(r"The picture is (.*)", make("demo", f"BUILD={tmp_path}"))[1]
    assert Path(picture).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "page", ["README", "first-scan", "stages", "simulation", "line-scanners", "in-vivo"]
)
@pytest.mark.slow
def test_commands(page, tmp_path):
    shutil.copy(SAMPLE, tmp_path / "scan.mdf")
    shutil.copy(SAMPLE.with_name("point.mdf"), tmp_path)
    shutil.copytree(SAMPLE.parent, tmp_path / "data-samples")
    lines = "".join(blocks(NAMED[page], "sh")).replace("\\\n", "").splitlines()
    commands = [line for line in lines if line.startswith("mpirecon ")]
    assert commands
    shell("\n".join(commands), tmp_path)


@pytest.mark.slow
def test_measuring_and_exporting(cli):
    shutil.copy(SAMPLE, "scan.mdf")
    pages = [ROOT / "docs" / name for name in ("formats.md", "measuring.md")]
    for line in "".join(block for page in pages for block in blocks(page, "sh")).splitlines():
        _, *arguments = line.split()
        known = ["--set=particles.diameter=21nm"] if arguments[0] == "run" else []
        assert cli(*arguments, *known).status == 0, line


@pytest.mark.slow
def test_python_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(blocks(ROOT / "docs" / "python.md", "python")), names)
    assert names["image"].data.shape == (1, 50, 50, 1)
    assert all(name in (ROOT / "docs" / "python.md").read_text() for name in mpirecon.__all__)


def test_the_parameter_page_is_current():
    assert (ROOT / "docs" / "parameters.md").read_text() == manual_page(), "run make docs"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_parameter_names_exist(page):
    text = page.read_text()
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        target = page.parent / (name or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
    named = re.findall(rf"(?<![/\w.])(?:{'|'.join(SECTIONS)})\.(?!py\b|h5\b)[a-z_0-9]+", text)
    assert set(named) <= {*KEYS, *TAU_KEYS}


@pytest.mark.slow
def test_the_wheel_works_away_from_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    code = (
        f"import mpirecon; print(mpirecon.__file__); mpirecon.run({str(SAMPLE)!r}, 'out.mdf', "
        f"config='simulation', report='out.html', parameters={{'grid.size': 16}})"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.startswith(str(tmp_path))
    assert (tmp_path / "out.html").exists()


@pytest.mark.slow
def test_the_cell_tracking_study(tmp_path):
    shell("".join(blocks(NAMED["study"], "sh")), tmp_path)
    with (tmp_path / "images" / "regions.csv").open(encoding="utf-8-sig") as file:
        grafts = {
            (r["animal"], r["day"]): r for r in csv.DictReader(file) if r["region"] == "graft"
        }
    for key, iron in {("1", "0"): 4, ("1", "7"): 1.5, ("2", "0"): 3, ("2", "7"): 0}.items():
        cells, deviation = float(grafts[key]["cells"]), float(grafts[key]["cells_sd"])
        # Three deviations must be under half of the first graft's loss, to tell its days apart.
        assert abs(cells - iron / 20e-6) < 3 * deviation < (4 - 1.5) / 2 / 20e-6
        assert grafts[key]["is_detected"] == str(iron > 0)
    assert (tmp_path / "study.pdf").read_bytes().startswith(b"%PDF")
