"""The measured figures on simulated look-alikes: python -m tools.paper.look_alikes FOLDER"""

import argparse
from pathlib import Path

import mpirecon
from mpirecon.commands.study.sweep import Subject
from tools.paper.common import run_tool
from tools.paper.phantom_figures import Phantoms, draw_all
from tools.scenes import PARTICLES, SCANNER

SHAPES = {"dot": ("dot", 1e-6), "icecream": ("cone", 1e-6), "spiral": ("spiral", 2e-6)}
"""By stock config: the phantom, and the τ that the paper's table gives it."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, subjects = parser.parse_args().folder, {}
    for seed, (name, (shape, tau)) in enumerate(SHAPES.items()):
        subjects[name] = Subject(name, folder.absolute() / "scans" / f"{name}.mdf")
        scene = {"simulate.phantom": shape, "simulate.tau": tau, "simulate.seed": seed}
        mpirecon.simulate(subjects[name].scan, parameters=PARTICLES | SCANNER | scene)
    # Zeros in the filtered bins leave a negative offset, which TV bears and `bundled` does not.
    draw_all(
        folder,
        Phantoms(subjects, PARTICLES, {"deconvolve.denoiser": "tv"}, "Simulated look-alike"),
    )


if __name__ == "__main__":
    run_tool(main)
