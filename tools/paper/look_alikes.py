"""The measured figures on simulated look-alikes: python -m tools.paper.look_alikes FOLDER"""

import argparse
from pathlib import Path

import mpirecon
from mpirecon.commands.study.sweep import Subject
from tools.paper.common import run_tool
from tools.paper.phantom_figures import draw_all
from tools.paper.phantoms import Phantoms
from tools.scenes import FAULTS, MATRIX, POINT, SAMPLE_SIZE, phantom

TRACER = "neel"  # of the stock tracers, the nearest to published fits of the measured one
SHAPES = {"dot": POINT, "icecream": phantom("cone"), "spiral": phantom("spiral")}
"""By stock config."""
# Zeros in the filtered bins leave a negative offset, which TV bears and `bundled` does not.
PAPER = {"particles.diameter": 20e-9, "deconvolve.denoiser": "tv"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    scenes = SHAPES | {"matrix": MATRIX | {"grid.size": [17, 15], "grid.fov": [34e-3, 30e-3]}}
    scans = {name: folder.absolute() / "scans" / f"{name}.mdf" for name in scenes}
    for seed, (name, scene) in enumerate(scenes.items()):
        own = {"simulate.tracer": TRACER, "simulate.seed": seed}
        mpirecon.simulate(scans[name], parameters=FAULTS | scene | own)
    subjects = {name: Subject(name, scans[name]) for name in SHAPES}
    label = f"Simulated look-alike, stock tracer '{TRACER}'"
    draw_all(folder, Phantoms(subjects, scans["matrix"], (SAMPLE_SIZE,), {}, PAPER, label))


if __name__ == "__main__":
    run_tool(main)
