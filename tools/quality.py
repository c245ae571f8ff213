"""Image quality on the project's own simulations: python -m tools.quality [--write]

Prints the tables of docs/quality.md, and with --write puts them there.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np

import mpirecon
from mpirecon.commands.simulate import truth_path
from mpirecon.commands.study.sweep import Subject
from tools.docs import markdown_table, replace_block
from tools.paper.common import run_tool, sweep
from tools.scenes import IMPERFECT_TRACER, PARTICLES, SCANNER, VOLUME, Settings, phantom

PHANTOMS = ("R", "cone", "spiral", "dot", "blobs")
KINDS = {
    "glyphs": "AKQ5&",
    "cone": ["cone"],
    "spiral": ["spiral"],
    "dot": ["dot"],
    "Gaussian blobs": ["blobs"],
}
DENOISERS = {"deconvolve.denoiser": ["tv", "bundled"]}


class Scans:
    """Simulates into a folder, each scan with a seed of its own."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._seeds = folder, itertools.count()

    def __call__(self, settings: Settings) -> Subject:
        seed = next(self._seeds)
        scan = self._folder / f"{seed}.mdf"
        mpirecon.simulate(scan, parameters=PARTICLES | settings | {"simulate.seed": seed})
        return Subject(scan.stem, scan, None, truth_path(scan))


def methods(scans: Scans) -> str:
    cases = [("Debye", tau, snr) for tau in (1e-6, 5e-6) for snr in (20, 30, 40, 50)]
    rows = []
    for tracer, tau, snr in [*cases, ("breaks the model", 3e-6, 40)]:
        scene = {"simulate.tau": tau, "simulate.snr": snr} | (
            {} if tracer == "Debye" else IMPERFECT_TRACER
        )
        subjects = [scans(scene | phantom(name)) for name in PHANTOMS]
        axes = {
            "adapt.tau": [0, tau],
            "core.gamma": [7e-7, 7e-6, 7e-5],
            "deconvolve.nu0": [1e-8, 1e-7, 1e-6, 1e-5],
        }
        langevin, paper = (
            sweep(subjects, axes, "simulation", {}).scores("psnr").mean(axis=0).max(axis=(1, 2))
        )
        default = sweep(subjects, {}, None, PARTICLES)
        found = np.array(
            [np.mean(point.findings.resolved["adapt.tau"]) for point in default.points.values()]
        )
        estimates = f"{found.min() * 1e6:.2f} to {found.max() * 1e6:.2f}"
        rows.append(
            [
                tracer,
                f"{tau * 1e6:g}",
                snr,
                f"{langevin:.1f}",
                f"{paper:.1f}",
                f"{default.scores('psnr').mean():.1f}",
                estimates,
            ]
        )
    return markdown_table(
        ["tracer", "τ (µs)", "SNR (dB)", "Langevin", "paper", "default", "τ found (µs)"], rows
    )


def denoisers(scans: Scans) -> str:
    scenes = {
        kind: [{"simulate.snr": snr} | phantom(name) for name in names for snr in (25, 35, 45)]
        for kind, names in KINDS.items()
    }
    scenes["volumes (vessels, blobs)"] = [
        SCANNER | VOLUME | phantom(name) for name in ("vessels", "blobs")
    ]
    rows = []
    for kind, settings in scenes.items():
        psnr = (
            sweep([*map(scans, settings)], DENOISERS, None, PARTICLES).scores("psnr").mean(axis=0)
        )
        rows.append([kind, *(f"{value:.1f}" for value in psnr)])
    empty = [scans(SCANNER | {"simulate.concentration": 0}) for _ in range(6)]
    result = sweep(
        [Subject(subject.name, subject.scan) for subject in empty], DENOISERS, None, PARTICLES
    )
    peaks = np.array(
        [np.asarray(result.points[place].image).max() for place in np.ndindex(result.shape)]
    ).reshape(result.shape)
    rows.append(["noise alone: highest voxel", *(f"{peak:.1%}" for peak in peaks.max(axis=0))])
    return markdown_table(["phantom", "`tv`", "`bundled`"], rows)


def diameters(scans: Scans) -> str:
    assumed = [18, 19, 20, 21, 22, 23, 24]
    axes = {"particles.diameter": [f"{size} nm" for size in assumed]}
    psnr = sweep([scans(phantom(name)) for name in PHANTOMS], axes, None, {}).scores("psnr")
    return markdown_table(
        ["assumed (nm)", *map(str, assumed)],
        [["PSNR", *(f"{value:.1f}" for value in psnr.mean(axis=0))]],
    )


def linearity(scans: Scans) -> str:
    rows = []
    for amount in (1, 0.3, 0.1, 0.03):
        scene = SCANNER | phantom("cone") | {"simulate.concentration": amount}
        # The noise stays as it is while the tracer is diluted.
        subject = scans(scene | {"simulate.snr": SCANNER["simulate.snr"] + 20 * np.log10(amount)})
        total = mpirecon.reconstruct(subject.scan, parameters=PARTICLES).data.sum()
        rows.append([amount, f"{total / mpirecon.load(truth_path(subject.scan)).data.sum():.3f}"])
    return markdown_table(["concentration", "tracer found / tracer present"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    with tempfile.TemporaryDirectory() as folder:
        scans = Scans(Path(folder))
        for measure in (methods, denoisers, diameters, linearity):
            print(table := measure(scans), end="\n\n", flush=True)
            if write:
                replace_block("quality.md", measure.__name__, table)


if __name__ == "__main__":
    run_tool(main)
