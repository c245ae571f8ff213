"""The paper's figures from its measured scans: python -m tools.paper.measured FOLDER

The scans are "MPIData: EquilibriumModelWithAnisotropy" (Zenodo record 10646064, CC BY 4.0).
"""

import argparse
import shutil
import tarfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from mpirecon.commands.study.sweep import Subject
from mpirecon.config.loading import assignment_layer
from mpirecon.config.values import Number, Several
from mpirecon.errors import InputError
from mpirecon.io.scans import open_scan
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.downloads import DRUNET, Download, sha256
from tools.paper.common import run_tool
from tools.paper.outlines import OUTLINES
from tools.paper.phantom_figures import draw_all
from tools.paper.phantoms import Phantoms
from tools.scenes import Settings

DATA_SET = Download(
    "MDFStore.tar.gz",
    "https://zenodo.org/records/10646064/files/MDFStore.tar.gz",
    "046e0506e0b6fdb31b36e0363a981ee15c2c60d9002c11ea343d5d70e591aff2",
)
STUDY = "measurements/20230613_150948_model based fluid"
MEMBERS = {
    "empty": f"{STUDY}/1.mdf",
    "dot": f"{STUDY}/7.mdf",
    "icecream": f"{STUDY}/6.mdf",
    "spiral": f"{STUDY}/2.mdf",
    "matrix": "calibrations/13.mdf",  # of the fluid tracer
}
OPTIONAL = {f"resolution{number}": f"{STUDY}/{number + 2}.mdf" for number in (1, 2, 3)}
AUTHORS_FRAMES = 20  # they average the first ones of each scan
# The data set's authors model it with 19 nm cores and -1.15 times the file's gradient in x and y.
PARTICLES = {"particles.diameter": 19e-9}
GEOMETRY = {"preprocess.gradient_scale": [1.15, 1.15, 1], "preprocess.flip_axes": ["x", "y"]}


def obtain(download: Download, own_copy: Path | None) -> Path:
    if own_copy is None:
        return download.fetch()
    if sha256(own_copy) != download.sha256:
        raise InputError(
            f"{own_copy}: its SHA-256 is not {download.sha256}; fetch it again from {download.url}"
        )
    return own_copy.absolute()


def unpack(archive: Path, folder: Path) -> dict[str, Path]:
    """Only the files that are needed, under our own names, so the archive decides no path."""
    try:
        with tarfile.open(archive) as tar:
            found = {
                name: member
                for member in tar
                for name, wanted in (MEMBERS | OPTIONAL).items()
                if member.isfile() and f"/{member.name}".endswith(f"/{wanted}")
            }
            if missing := [wanted for name, wanted in MEMBERS.items() if name not in found]:
                raise InputError(f"{archive}: holds no {missing[0]}; use {DATA_SET.url}")
            names = [name for name in MEMBERS | OPTIONAL if name in found]
            paths = {name: folder.absolute() / f"{name}.mdf" for name in names}
            with Outputs(paths.values(), [archive]) as outputs:
                for name, member in found.items():  # in the archive's order, which cannot seek
                    source = tar.extractfile(member)
                    assert source
                    with outputs.writing(paths[name]) as draft, draft.open("wb") as target:
                        shutil.copyfileobj(source, target)
    except (tarfile.TarError, EOFError):
        raise InputError(f"{archive}: not a readable tar archive; use {DATA_SET.url}") from None
    return paths


def transfer_function(scans: Iterable[Path], matrix: Path) -> Settings:
    """The paper's settings need one. Unless each scan has its own, the system matrix's serves."""
    for path in scans:
        with open_scan(path) as scan:
            if scan.recording.transfer_function is None:
                print(f"{path.name} holds no transfer function, so the system matrix's is used.")
                return {"preprocess.analog_transfer_function": matrix}
    return {}


def authors_frames(scans: Iterable[Path]) -> Settings:
    count = AUTHORS_FRAMES
    for path in scans:
        with open_scan(path) as scan:
            count = min(count, len(scan.recording.foreground_frames))
    return {"preprocess.frames": [1, count]}


def extent(text: str) -> tuple[float, ...]:
    """One or three lengths between commas, in m."""
    try:
        return Several(Number(0, 0.05, "m"))(text.split(","))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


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
    parser.add_argument("--set-all", action="append", default=[], help="likewise, for all methods")
    parser.add_argument(
        "--dot-size", type=extent, default="2mm", help="as for calibrate --sample-size; 2mm"
    )
    parser.add_argument(
        "--sample-size", type=extent, default="2mm,2mm,1mm", help="the matrix's; 2mm,2mm,1mm"
    )
    options = vars(parser.parse_args())
    paper, common = (
        {key: setting.value for key, setting in assignment_layer(options[name]).items()}
        for name in ("set", "set_all")
    )

    def obtained(name: str) -> Path:
        source = replace(downloads[name], url=options[f"{name}_url"])
        return obtain(replace(source, sha256=options[f"{name}_sha256"]), options[name])

    archive, paper = obtained("archive"), PARTICLES | common | paper
    if paper.get("deconvolve.denoiser", "drunet") == "drunet":
        paper = {"deconvolve.drunet_weights": obtained("weights")} | paper
    scans = unpack(archive, options["folder"] / "scans")
    empty, matrix = scans.pop("empty"), scans.pop("matrix")
    subjects = {name: Subject(name, scan, empty) for name, scan in scans.items()}
    label = "Measured" if options["archive_sha256"] == DATA_SET.sha256 else "Not the published data"
    phantoms = Phantoms(
        subjects,
        matrix,
        options["dot_size"],
        GEOMETRY | transfer_function(scans.values(), matrix) | common,
        paper,
        label,
        x_down=True,
        sample_size=options["sample_size"],
        kaczmarz=authors_frames(scans.values()),
        header_alone=common,
        outlines=OUTLINES,
    )
    draw_all(options["folder"], phantoms)
    print((options["folder"] / "phantoms.txt").read_text(), end="")


if __name__ == "__main__":
    run_tool(main)
