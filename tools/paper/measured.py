"""The paper's figures from its measured scans: python -m tools.paper.measured FOLDER

The scans are "MPIData: EquilibriumModelWithAnisotropy" (Zenodo record 10646064, CC BY 4.0).
"""

import argparse
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

from mpirecon.commands.study.sweep import Subject
from mpirecon.config.loading import assignment_layer
from mpirecon.errors import InputError
from mpirecon.io.atomic import Outputs
from mpirecon.io.downloads import DRUNET, Download, sha256
from tools.paper.common import run_tool
from tools.paper.phantom_figures import Phantoms, draw_all

DATA_SET = Download(
    "MDFStore.tar.gz",
    "https://zenodo.org/records/10646064/files/MDFStore.tar.gz",
    "046e0506e0b6fdb31b36e0363a981ee15c2c60d9002c11ea343d5d70e591aff2",
)
STUDY = "measurements/20230613_150948_model based fluid"
SCANS = {"empty": 1, "dot": 7, "icecream": 6, "spiral": 2}
# The data set's authors model it with 19 nm cores and -1.15 times the file's gradient in x and y.
CONVENTIONS = {
    "particles.diameter": 19e-9,
    "preprocess.gradient_scale": [1.15, 1.15, 1],
    "preprocess.flip_axes": ["x", "y"],
}


def obtain(download: Download, own_copy: Path | None) -> Path:
    if own_copy is None:
        return download.fetch()
    if sha256(own_copy) != download.sha256:
        raise InputError(
            f"{own_copy}: its SHA-256 is not {download.sha256}; fetch it again from {download.url}"
        )
    return own_copy.absolute()


def unpack(archive: Path, folder: Path) -> dict[str, Path]:
    """Only the four scans, under our own names, so the archive decides no path."""
    paths = {name: folder.absolute() / f"{name}.mdf" for name in SCANS}
    try:
        with tarfile.open(archive) as tar, Outputs(paths.values(), [archive]) as outputs:
            members = [member for member in tar if member.isfile()]
            for name, number in SCANS.items():
                wanted = f"{STUDY}/{number}.mdf"
                found = [member for member in members if f"/{member.name}".endswith(f"/{wanted}")]
                if not found or not (source := tar.extractfile(found[0])):
                    raise InputError(f"{archive}: holds no {wanted}; use {DATA_SET.url}")
                with outputs.writing(paths[name]) as draft, draft.open("wb") as target:
                    shutil.copyfileobj(source, target)
    except (tarfile.TarError, EOFError):
        raise InputError(f"{archive}: not a readable tar archive; use {DATA_SET.url}") from None
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    downloads = {"archive": DATA_SET, "weights": DRUNET}
    for name, download in downloads.items():
        parser.add_argument(f"--{name}", type=Path, help=f"your copy of {download.name}")
        parser.add_argument(f"--{name}-url", default=download.url, help="a mirror")
        parser.add_argument(f"--{name}-sha256", default=download.sha256)
    parser.add_argument(
        "--set", action="append", default=[], help="section.key=value, for the paper's method"
    )
    options = vars(parser.parse_args())
    archive, weights = (
        obtain(
            replace(download, url=options[f"{name}_url"], sha256=options[f"{name}_sha256"]),
            options[name],
        )
        for name, download in downloads.items()
    )
    scans = unpack(archive, options["folder"] / "scans")
    empty = scans.pop("empty")
    subjects = {name: Subject(name, scan, empty) for name, scan in scans.items()}
    paper = {key: setting.value for key, setting in assignment_layer(options["set"]).items()}
    label = "Measured" if options["archive_sha256"] == DATA_SET.sha256 else "Not the published data"
    phantoms = Phantoms(
        subjects, CONVENTIONS, {"deconvolve.drunet_weights": weights} | paper, label, x_down=True
    )
    draw_all(options["folder"], phantoms)


if __name__ == "__main__":
    run_tool(main)
